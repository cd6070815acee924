"""Places on the WGS 84 ellipsoid, and local axes."""

import math

import numpy as np
from numpy.typing import NDArray

from gnssrx.core.constants import EARTH_FLATTENING, EARTH_RADIUS_M
from gnssrx.core.jit import kernel

Floats = NDArray[np.float64]

_E2 = EARTH_FLATTENING * (2.0 - EARTH_FLATTENING)


@kernel
def geodetic(x_m: float, y_m: float, z_m: float) -> tuple[float, float, float]:
    """Latitude and longitude (rad) and height (m) of an Earth-fixed position."""
    axial_m, lifted_m, normal_m = math.sqrt(x_m * x_m + y_m * y_m), z_m, EARTH_RADIUS_M
    for _ in range(5):  # each pass gains over two digits
        sine = lifted_m / max(math.sqrt(axial_m * axial_m + lifted_m * lifted_m), 1.0)
        normal_m = EARTH_RADIUS_M / math.sqrt(1.0 - _E2 * sine * sine)
        lifted_m = z_m + normal_m * _E2 * sine
    height_m = math.sqrt(axial_m * axial_m + lifted_m * lifted_m) - normal_m
    return math.atan2(lifted_m, axial_m), math.atan2(y_m, x_m), height_m


def ecef_of(latitude_rad: float, longitude_rad: float, height_m: float) -> Floats:
    up = enu_axes(latitude_rad, longitude_rad)[2]
    normal_m = EARTH_RADIUS_M / math.sqrt(1.0 - _E2 * up[2] ** 2)
    return up * (height_m + normal_m * np.array([1.0, 1.0, 1.0 - _E2]))


def enu_axes(latitude_rad: float, longitude_rad: float) -> Floats:
    """Rows: east, north and up."""
    sin_lat, cos_lat = math.sin(latitude_rad), math.cos(latitude_rad)
    sin_lon, cos_lon = math.sin(longitude_rad), math.cos(longitude_rad)
    return np.array(
        [
            [-sin_lon, cos_lon, 0.0],
            [-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat],
            [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat],
        ]
    )


@kernel
def fill_rtn_axes(state: Floats, axes: Floats) -> None:
    """Rows: radial, along-track and orbit normal of an inertial position and velocity."""
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        axes[0, i] = state[i]
        axes[2, i] = state[j] * state[3 + k] - state[k] * state[3 + j]
    for row in (0, 2):
        size = math.sqrt(axes[row, 0] ** 2 + axes[row, 1] ** 2 + axes[row, 2] ** 2)
        for i in range(3):
            axes[row, i] /= max(size, 1e-30)
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        axes[1, i] = axes[2, j] * axes[0, k] - axes[2, k] * axes[0, j]


def rtn_axes(state: Floats) -> Floats:
    """See `fill_rtn_axes`."""
    axes = np.empty((3, 3))
    fill_rtn_axes(np.array(state[:6], np.float64), axes)
    return axes
