"""Two weak pilots of one satellite, such as E5a and E5b, hold one carrier loop between them.

Motion and the oscillator move both phases in the ratio of their carriers, so each channel takes
the other's corrections too. What parts them, the ionosphere and the front end, is slow, and has a
narrow loop of its own.
"""

from collections.abc import Callable, Sequence
from math import floor, sqrt

import numpy as np
from numpy.typing import NDArray

from gnssrx.core.jit import kernel
from gnssrx.tracking.channel import Channel
from gnssrx.tracking.estimators import ABSENT_SIGMAS
from gnssrx.tracking.loops import update_phase
from gnssrx.tracking.state import State

_WEAK_DBHZ = 20.0  # above this each holds its phase alone, and measures the ionosphere better
_FAINT_SNR = 0.006  # twice 5 dB-Hz
_STEP_S = 0.02
_APART_CYCLES2PS, _APART_HZ2PS = 1e-5, 1e-8  # random walks; one TECU parts E5 by 0.06 cycle


class Twins:
    def __init__(self, one: Channel, other: Channel):
        self.channels = one, other
        self._apart = np.zeros(3)  # covariance of the difference in phase and Doppler; 0: untied

    @property
    def needed(self) -> bool:
        return all(c.cn0_dbhz < _WEAK_DBHZ and c.state.pll_radps == 0.0 for c in self.channels)

    def share(self) -> None:
        _share(self.channels[0].record, self.channels[1].record, self._apart)


def carry(
    pairs: Sequence[Twins], start_s: float, end_s: float, run: Callable[[float, float], None]
) -> None:
    """Have ``run`` take the pairs' channels through the span in step."""
    while start_s < end_s:
        until_s = min((floor(start_s / _STEP_S + 1e-6) + 1) * _STEP_S, end_s)
        run(start_s, until_s)
        for pair in pairs:
            pair.share()
        start_s = until_s


@kernel
def _share(a: State, b: State, apart: NDArray[np.float64]) -> None:
    ratio = b.carrier_hz / a.carrier_hz
    if not (a.phase_mode and b.phase_mode and a.synced and b.synced):
        apart[:] = 0.0
    elif apart[0] == 0.0:
        apart[0], apart[1], apart[2] = a.p00 + b.p00, a.p01 + b.p01, a.p11 + b.p11
    elif a.error_weight > 0.0 and b.error_weight > 0.0:
        _take(a, b, 1.0 / ratio)
        _take(b, a, ratio)
        _keep_apart(a, b, ratio, apart)
        _vouch(a, b)
    else:
        return
    for s in (a, b):
        s.moved_cycles = s.moved_hz = s.moved_hzps = s.error_sum = s.error_weight = 0.0


@kernel
def _take(s: State, twin: State, ratio: float) -> None:
    s.phase_cycles += ratio * twin.moved_cycles
    s.doppler_hz += ratio * twin.moved_hz
    s.rate_hzps += ratio * twin.moved_hzps
    update_phase(s, 0.0, ratio**2 / twin.error_weight, _STEP_S)  # the covariance alone


@kernel
def _vouch(a: State, b: State) -> None:
    """At the faintest levels, the two are there as long as their summed power shows."""
    sigma = sqrt(a.snr_variance + b.snr_variance)
    if ABSENT_SIGMAS * sigma < a.snr + b.snr < _FAINT_SNR:
        a.vouched_s = b.vouched_s = a.time_s + 5 * _STEP_S


@kernel
def _keep_apart(a: State, b: State, ratio: float, apart: NDArray[np.float64]) -> None:
    """A two-state filter on the difference, in the cycles of ``b``. The noisier one gives way."""
    p11 = apart[2] + _APART_HZ2PS * _STEP_S
    p01 = apart[1] + _STEP_S * p11
    p00 = apart[0] + _STEP_S * (apart[1] + p01 + _APART_CYCLES2PS)
    variance = 1.0 / b.error_weight + ratio**2 / a.error_weight
    spread = p00 + variance
    error = (b.error_sum / b.error_weight - ratio * a.error_sum / a.error_weight) / spread
    apart[0], apart[1] = p00 * variance / spread, p01 * variance / spread
    apart[2] = p11 - p01**2 / spread
    rate_hzps = ratio * a.rate_hzps - b.rate_hzps
    share = 1.0 / (b.error_weight * variance)
    for s, part in ((b, share), (a, (share - 1.0) / ratio)):
        s.phase_cycles += part * p00 * error
        s.doppler_hz += part * p01 * error
        s.rate_hzps += part * rate_hzps
