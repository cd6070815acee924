"""Finds the carrier again in the last seconds of prompts, when the loop has lost its phase.

A periodogram over Doppler and rate is the maximum-likelihood estimate; it pulls in from much
further, and at much lower C/N0, than a loop does.
"""

from dataclasses import dataclass
from math import ceil, log

import numpy as np
from numpy.typing import NDArray

HISTORY_S = 16.0
_SHORTEST_S = 0.25
_MAX_RATES = 121
_PADDING = 3


@dataclass(frozen=True)
class Carrier:
    """What is left of the carrier, at the time of the last sum."""

    phase_cycles: float
    doppler_hz: float
    rate_hzps: float
    covariance: NDArray[np.float64]
    snr: float  # in one sum
    window_s: float


def find_carrier(
    sums: NDArray[np.complex128],
    period_s: float,
    wiped: bool,
    doppler_max_hz: float,
    rate_sigma_hzps: float,
    longest_s: float,
    false_alarm: float,
) -> Carrier | None:
    """Search ever longer tails of ``sums`` (unit noise), squared unless their symbols are wiped."""
    order = 1 if wiped else 2
    window_s = _SHORTEST_S
    while window_s <= max(longest_s, _SHORTEST_S) and round(window_s / period_s) <= len(sums):
        tail = sums[-round(window_s / period_s) :] ** order
        rate_step_hzps = 1.0 / (order * window_s**2)
        side = ceil(3.0 * rate_sigma_hzps / rate_step_hzps - 0.5)
        if 2 * side + 1 > _MAX_RATES:
            break
        rates_hzps = np.arange(-side, side + 1) * rate_step_hzps
        ago_s = (np.arange(len(tail)) - (len(tail) - 1)) * period_s
        chirps = np.exp(-1j * np.pi * order * np.outer(rates_hzps, ago_s**2))
        size = 1 << (len(tail) * _PADDING - 1).bit_length()
        dopplers_hz = np.fft.fftfreq(size, period_s) / order
        near = np.abs(dopplers_hz) <= max(doppler_max_hz, 1.0 / window_s)
        spectra = np.fft.fft(tail * chirps, size)[:, near]
        row, column = np.unravel_index(np.abs(spectra).argmax(), spectra.shape)
        peak = spectra[row, column]
        # Against the sums' own power, under which the peak cannot pass their count.
        share = abs(peak) ** 2 / max(np.vdot(tail, tail).real * len(tail), 1e-30)
        if (1 - len(tail)) * log(max(1.0 - share, 1e-12)) > log(spectra.size / false_alarm):
            doppler_hz = dopplers_hz[near][column]
            snr = (abs(peak) / len(tail)) ** (2 / order)
            information = 8 * np.pi**2 * snr * (1.0 if wiped else 2 * snr / (1 + 2 * snr))
            design = np.stack([np.ones_like(ago_s), ago_s, ago_s**2 / 2])
            normal = information * design @ design.T
            normal[2, 2] += 1.0 / rate_sigma_hzps**2
            # What the grid may have missed, as it shows at the end of the window.
            grid = np.array([0.03, 0.1 / window_s, min(0.3 / window_s**2, rate_sigma_hzps)])
            covariance = np.linalg.inv(normal) + np.diag((grid / [order, order, 1]) ** 2)
            phase_cycles = np.angle(peak) / (2 * np.pi * order) - doppler_hz * ago_s[0]
            phase_cycles = (phase_cycles * order + 0.5) % 1.0 / order - 0.5 / order
            return Carrier(phase_cycles, doppler_hz, rates_hzps[row], covariance, snr, window_s)
        window_s *= 1.5
    return None
