"""Polar motion, UT1 and celestial pole offsets from the IERS tables of astropy-iers-data.

The tables have a line of fixed length a day, so one day is read without parsing the rest.
"""

from functools import lru_cache

import numpy as np
from astropy_iers_data import IERS_A_FILE, IERS_B_FILE

from gnssrx.core.time import GpsTime
from gnssrx.orbit.geodesy import Floats

_GPS_EPOCH_MJD = 44_244
_ARCSECOND_RAD = np.pi / 648_000


def earth_orientation(gps_s: Floats) -> Floats:
    """Rows of pole x and y (rad), UT1 - GPS (s), dX and dY (rad). Past the tables: their last."""
    days, part = np.divmod(gps_s / 86_400.0, 1.0)
    values = np.array([[_day(int(day) + step) for step in (-1, 0, 1, 2)] for day in days])
    weights = [
        -part * (part - 1) * (part - 2) / 6,
        (part + 1) * (part - 1) * (part - 2) / 2,
        -(part + 1) * part * (part - 2) / 2,
        (part + 1) * part * (part - 1) / 6,
    ]
    return np.einsum("kn,nkc->nc", weights, values)


@lru_cache(maxsize=64)
def _day(gps_day: int) -> tuple[float, ...]:
    mjd = _GPS_EPOCH_MJD + max(gps_day, -10)
    if line := _line(IERS_B_FILE, mjd, slice(16, 26)):
        x, y, ut1_s, dx, dy = map(float, line.split()[5:10])
    else:
        line = _line(IERS_A_FILE, mjd, slice(7, 15))
        if not line[58:68].strip():
            return _day(_last_mjd() - _GPS_EPOCH_MJD)
        x, y, ut1_s = float(line[18:27]), float(line[37:46]), float(line[58:68])
        dx, dy = (float(text.strip() or 0) / 1e3 for text in (line[97:106], line[116:125]))
    ut1_s -= GpsTime(gps_day * 86_400 + 43_200).leap_seconds
    return x * _ARCSECOND_RAD, y * _ARCSECOND_RAD, ut1_s, dx * _ARCSECOND_RAD, dy * _ARCSECOND_RAD


def _line(path: str, mjd: int, date: slice) -> bytes:
    """Empty past the end of the file."""
    with open(path, "rb") as file:
        first = next(line for line in file if not line.startswith(b"#"))
        file.seek(file.tell() + (mjd - round(float(first[date])) - 1) * len(first))
        return file.readline()


@lru_cache(maxsize=1)
def _last_mjd() -> int:
    with open(IERS_A_FILE, "rb") as file:
        file.seek(-100_000, 2)
        lines = file.readlines()[1:]
    return round(float([line for line in lines if line[58:68].strip()][-1][7:15]))
