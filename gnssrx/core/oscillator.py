"""The two-state clock model that the simulator, the loops and the filter share."""

from dataclasses import dataclass
from math import pi
from typing import Literal

import numpy as np
from numpy.typing import NDArray

OscillatorName = Literal["ocxo", "tcxo"]


@dataclass(frozen=True)
class Oscillator:
    """Power-law coefficients of the one-sided fractional-frequency spectrum."""

    h0: float  # white frequency noise, s
    h_minus2: float  # random-walk frequency noise, 1/s

    @property
    def phase_density_s(self) -> float:
        """Growth of the time error's variance, s²/s."""
        return self.h0 / 2.0

    @property
    def frequency_density_ps(self) -> float:
        """Growth of the fractional frequency's variance, 1/s."""
        return 2.0 * pi**2 * self.h_minus2

    def process_noise(self, step_s: float) -> NDArray[np.float64]:
        """Covariance that time error (s) and fractional frequency gain in one step."""
        walk = self.frequency_density_ps
        cross = walk * step_s**2 / 2.0
        phase = self.phase_density_s * step_s + walk * step_s**3 / 3.0
        return np.array([[phase, cross], [cross, walk * step_s]])


OSCILLATORS: dict[str, Oscillator] = {
    "ocxo": Oscillator(h0=2e-22, h_minus2=6e-25),
    "tcxo": Oscillator(h0=1e-21, h_minus2=2e-20),
}
