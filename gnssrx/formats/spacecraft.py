"""What a spacecraft reports of itself, as CSV: burns, control, attitude and inertial samples."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gnssrx.core.constants import WEEK_S
from gnssrx.core.files import replacing
from gnssrx.core.text import line_error
from gnssrx.core.time import GpsTime
from gnssrx.formats.table import read_columns

Floats = NDArray[np.float64]

_MAX_WEEK = 9999


@dataclass(frozen=True)
class Layout:
    """The columns that follow ``gps_week,tow_s``, and the largest size that each may have."""

    columns: tuple[str, ...]
    limits: tuple[float, ...]


BURNS = Layout(
    ("duration_s", "dv_radial_mps", "dv_along_mps", "dv_cross_mps"), (1e6, 1e4, 1e4, 1e4)
)
CONTROL = Layout(("a_radial_mps2", "a_along_mps2", "a_cross_mps2"), 3 * (100.0,))
ATTITUDE = Layout(("qx", "qy", "qz", "qw"), 4 * (1.01,))
INERTIAL = Layout(
    ("fx_mps2", "fy_mps2", "fz_mps2", "wx_radps", "wy_radps", "wz_radps"),
    3 * (200.0,) + 3 * (10.0,),
)


@dataclass(frozen=True)
class Series:
    """Rows of values at rising times."""

    start: GpsTime
    times_s: Floats
    values: Floats


def read_series(path: Path, layout: Layout) -> Series:
    table, lines = read_columns(path, ("gps_week", "tow_s", *layout.columns))
    weeks, tows_s, values = table[:, 0], table[:, 1], table[:, 2:]

    def refuse(faulty: NDArray[np.bool_], problem: str) -> None:
        if faulty.any():
            raise line_error(path, lines[int(faulty.argmax())], problem)

    odd = (weeks % 1 != 0) | (weeks < 0) | (weeks > _MAX_WEEK) | (tows_s < 0) | (tows_s > 1e8)
    refuse(odd, "this is not a GPS week and time of week")
    times_s = (weeks - weeks[0]) * WEEK_S + (tows_s - tows_s[0])
    steps_s = np.diff(times_s, prepend=-1.0)
    refuse(steps_s < 0, "time goes back here: sort the rows")
    for name, limit, column in zip(layout.columns, layout.limits, values.T, strict=True):
        refuse(np.abs(column) > limit, f"{name} is beyond ±{limit:g}: check its unit")
    if layout is BURNS:  # two thrusters may fire at once
        refuse(values[:, 0] < 0, "duration_s is negative: write 0 for an impulse")
    else:
        refuse(steps_s == 0, "this time stands twice: keep one of the rows")
    if layout is ATTITUDE:
        length = np.linalg.norm(values, axis=1)
        refuse(np.abs(length - 1.0) > 0.01, "the quaternion's length is not 1: check the columns")
    return Series(GpsTime.from_week(int(weeks[0]), float(tows_s[0])), times_s, values)


def write_series(path: Path, columns: tuple[str, ...], series: Series, cell: str = "%.10g") -> None:
    """``cell`` is the format of one value, or of all those of a row."""
    weeks, tows_s = np.divmod(np.round(series.start.tow_s + series.times_s, 9), WEEK_S)
    row = "%d,%.9f," + (cell if "," in cell else ",".join(len(columns) * [cell]))
    with replacing(path) as partial, partial.open("w", newline="\n") as file:
        file.write(",".join(("gps_week", "tow_s", *columns)) + "\n")
        np.savetxt(file, np.column_stack([series.start.week + weeks, tows_s, series.values]), row)
