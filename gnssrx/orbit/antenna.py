"""Antenna gain against direction: built-in models and users' pattern files."""

import re
from dataclasses import dataclass
from pathlib import Path
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from gnssrx.core.errors import GnssrxError
from gnssrx.core.text import line_error, quoted, read_text

Floats = NDArray[np.float64]

NO_GAIN_DB = -100.0  # beyond the last angle of a pattern

# Our fits to the azimuth-averaged L1 patterns of Block IIA (Czopek, 1993) and of the legacy and
# improved panels of Blocks IIR and IIR-M (Lockheed Martin): Gaussian lobes that add in power, each
# as centre (deg), peak (dBi) and half-power half-width (deg); then the last angle measured.
_LOBES = {
    "iia": (((4.5, 13.7, 6.4), (13.1, 13.2, 4.2), (32.7, -0.4, 4.1), (52.9, -6.9, 8.3)), 65),
    "iir": (((2.5, 11.9, 6.4), (11.2, 14.7, 4.2), (29.9, 1.5, 4.7), (51.1, -2.1, 14.1)), 90),
    "iir-m": (((-0.5, 13.5, 7.6), (12.1, 14.5, 4.6), (27.9, -3.2, 22.6), (73.2, -18.4, 9.1)), 90),
}
_FLOOR_DBI = -20.0


@dataclass(frozen=True, eq=False)
class Pattern:
    """Gain on a grid; a single azimuth means that the pattern is symmetric."""

    angles_deg: Floats  # from the boresight, rising
    azimuths_deg: Floats  # rising, within one turn
    gains_dbi: Floats  # by angle, then azimuth

    def gain_dbi(self, angle_deg: Floats, azimuth_deg: Floats | None = None) -> Floats:
        """Interpolated gain; without an azimuth, that of the mean power around the boresight."""
        if azimuth_deg is None or self.symmetric:
            mean_dbi = 10 * np.log10(np.mean(10 ** (self.gains_dbi / 10), axis=1))
            return np.interp(angle_deg, self.angles_deg, mean_dbi, right=NO_GAIN_DB)
        rows, columns = self.gains_dbi.shape
        turn_deg = np.append(self.azimuths_deg, self.azimuths_deg[0] + 360)
        wrapped_deg = (azimuth_deg - turn_deg[0]) % 360 + turn_deg[0]
        row, down = np.divmod(np.interp(angle_deg, self.angles_deg, np.arange(rows)), 1)
        column, along = np.divmod(np.interp(wrapped_deg, turn_deg, np.arange(columns + 1)), 1)
        gain_dbi = sum(
            self.gains_dbi[
                np.minimum(row + i, rows - 1).astype(int), (column + j).astype(int) % columns
            ]
            * (down if i else 1 - down)
            * (along if j else 1 - along)
            for i in (0, 1)
            for j in (0, 1)
        )
        return np.where(angle_deg > self.angles_deg[-1], NO_GAIN_DB, gain_dbi)

    @property
    def symmetric(self) -> bool:
        return len(self.azimuths_deg) == 1


def transmit_pattern(model: str, widening: float = 1.0, ripple_db: float = 0.0) -> Pattern:
    """A GPS L1 pattern with all its angles times ``widening``.

    With ``ripple_db`` the side lobes dip that far four times a turn, at unchanged mean power.
    """
    lobes, last_deg = _LOBES[model]
    angles_deg = np.arange(0, last_deg + 0.1, 0.25)
    azimuths_deg = np.arange(0.0, 360.0, 5.0) if ripple_db else np.zeros(1)
    ripple = 10 ** (ripple_db / 20 * np.cos(np.radians(4 * azimuths_deg)))
    powers = [
        10 ** ((peak_dbi - 3 * ((angles_deg[:, None] - centre_deg) / width_deg) ** 2) / 10)
        for centre_deg, peak_dbi, width_deg in lobes
    ]
    power = powers[0] + powers[1] + (powers[2] + powers[3]) * ripple / ripple.mean()
    return Pattern(
        angles_deg * widening, azimuths_deg, 10 * np.log10(power + 10 ** (_FLOOR_DBI / 10))
    )


def beam_pattern(peak_dbi: float, beamwidth_deg: float | None) -> Pattern:
    """A Gaussian beam of that full half-power width, never 30 dB under its peak; None is flat."""
    angles_deg = np.linspace(0, 180, 1801)
    drop_db = 12 * (angles_deg / (beamwidth_deg or np.inf)) ** 2
    return Pattern(angles_deg, np.zeros(1), peak_dbi - np.minimum(drop_db, 30.0)[:, None])


def read_pattern(path: Path) -> Pattern:
    """Rows of angle and gain, or of angle, azimuth and gain, in degrees and dBi."""
    rows: list[list[float]] = []
    for number, line in enumerate(read_text(path, limit_bytes=20_000_000).split("\n"), 1):
        line = (
            re.split(r"%|#(?![A-Z/0]+[!?,;])", normalize("NFKC", line))[0]
            .replace('"', "")
            .replace("−", "-")
            .strip()
        )
        # Beside semicolons or tabs a comma is a decimal mark.
        line = line.replace(",", ".") if re.search(r";|\d\t", line) else line
        fields = [field for field in re.split(r"[,;|\s]+", line) if field]
        try:
            values = [float(field) for field in fields]
        except ValueError:
            if not rows and not re.search(r"^[-+]?\.?\d|[,;|\t]\s*[-+]?[.\d]+$|\d\.\d+$", line):
                continue  # a title or the column names
            values = [np.nan]
        if not values:
            continue
        if len(values) not in ([len(rows[0])] if rows else [2, 3]) or not np.isfinite(values).all():
            problem = f"{quoted(line)} is not 'angle, gain' or 'angle, azimuth, gain' in numbers"
            raise line_error(path, number, problem)
        if not 0 <= values[0] <= 180 or values[-1] > 80:
            raise line_error(path, number, "give the angle in 0 to 180 degrees and the gain in dBi")
        rows.append(values)
    return _grid(path, np.array(rows))


def _grid(path: Path, table: Floats) -> Pattern:
    if len(table) == 0 or np.ptp(table[:, 0]) == 0:
        raise GnssrxError(f"{path} holds no pattern: it needs rows for two angles or more")
    angles_deg, row = np.unique(table[:, 0], return_inverse=True)
    azimuths = table[:, 1] % 360 if table.shape[1] == 3 else np.zeros(len(table))
    azimuths_deg, column = np.unique(azimuths, return_inverse=True)
    if len(angles_deg) * len(azimuths_deg) <= len(table):
        gains_dbi = np.full((len(angles_deg), len(azimuths_deg)), np.nan)
        gains_dbi[row, column] = table[:, -1]
        if (
            np.allclose(gains_dbi[row, column], table[:, -1], atol=0.5)
            and np.isfinite(gains_dbi).all()
        ):
            return Pattern(angles_deg, azimuths_deg, gains_dbi)
    raise GnssrxError(f"{path} is not a full grid: give one gain for each angle at each azimuth")
