"""Errors that no model removes: wandering ephemerides, the ionosphere in orbit, loop jitter."""

from math import ceil, exp, pi, sqrt

import numpy as np
from scipy.interpolate import CubicSpline

from gnssrx.core.constants import EARTH_RADIUS_M, SPEED_OF_LIGHT_MPS
from gnssrx.orbit.link import dot
from gnssrx.simulation.links import Floats
from gnssrx.simulation.noise import random_key
from gnssrx.simulation.scenario import ErrorSettings, ObservableSettings

IONOSPHERE_TOP_M = EARTH_RADIUS_M + 1000e3
_KNOTS = 8  # in one correlation time


def ephemeris_error(settings: ErrorSettings, seed: int, sat: str, span_s: float) -> CubicSpline:
    """Radial, along-track, cross-track and clock error in metres: a smoothed Gauss-Markov run."""
    count = ceil(span_s / settings.correlation_s * _KNOTS) + 16
    values = np.random.default_rng(random_key(seed, "ephemeris", sat)).normal(size=(count, 4))
    memory = exp(-1 / _KNOTS)
    for n in range(1, count):
        values[n] = memory * values[n - 1] + sqrt(1 - memory**2) * values[n]
    times_s = (np.arange(count) - 4) * settings.correlation_s / _KNOTS
    return CubicSpline(times_s, values * [*settings.orbit_m, settings.clock_m])


def slant_tecu(vtec_tecu: float, pos_m: Floats, sat_m: Floats) -> Floats:
    """Electrons along a ray through a layer whose density falls as top² - radius², to 0 on top."""
    ray_m = sat_m - pos_m
    length_m = np.sqrt(dot(ray_m, ray_m))
    start_m = dot(pos_m, ray_m) / length_m  # from the ray's nearest point to the Earth's centre
    chord_m2 = np.maximum(IONOSPHERE_TOP_M**2 - dot(pos_m, pos_m) + start_m**2, 0.0)
    ends_m = np.clip([start_m, start_m + length_m], -np.sqrt(chord_m2), np.sqrt(chord_m2))
    near, far = chord_m2 * ends_m - ends_m**3 / 3
    vertical = (
        2 / 3 * IONOSPHERE_TOP_M**3 - IONOSPHERE_TOP_M**2 * EARTH_RADIUS_M + EARTH_RADIUS_M**3 / 3
    )
    return vtec_tecu * (far - near) / vertical


def code_jitter_m(
    chip_rate_hz: Floats, subcarrier_halves: Floats, cn0_dbhz: Floats, loops: ObservableSettings
) -> Floats:
    """Of an early-minus-late power loop behind a filter (Betz and Kolodziejski, 2000)."""
    cn0_hz = 10 ** (cn0_dbhz / 10)
    resolution, spacing = np.minimum(chip_rate_hz / loops.bandwidth_hz, 1.0), loops.spacing_chips
    narrow = resolution + np.maximum(spacing - resolution, 0.0) ** 2 / (resolution * (pi - 1))
    width = np.where(spacing >= pi * resolution, spacing, narrow)
    squaring = np.where(spacing > resolution, 2 / (2 - spacing), 1.0) / (loops.coherent_s * cn0_hz)
    slope = 2 * subcarrier_halves - 1  # of the correlation peak
    chips = np.sqrt(loops.dll_hz / (2 * cn0_hz) * width / slope * (1 + squaring))
    return chips * SPEED_OF_LIGHT_MPS / chip_rate_hz


def carrier_jitter_cycles(cn0_dbhz: Floats, loops: ObservableSettings) -> Floats:
    """Of a Costas loop."""
    cn0_hz = 10 ** (cn0_dbhz / 10)
    return np.sqrt(loops.pll_hz / cn0_hz * (1 + 1 / (2 * loops.coherent_s * cn0_hz))) / (2 * pi)
