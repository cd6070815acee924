"""Tests for a loop that has settled in the wrong place. Each moves it, and says whether it did."""

from math import atan2, copysign, pi, sqrt

from gnssrx.signals.signal import Signal
from gnssrx.tracking.state import SEGMENT_S, UNIFORM_PHASE_CYCLES2, State


def leave_false_lock(s: State) -> bool:
    """A loop can lock half a cycle a sum away; the two halves of each sum show it."""
    turn = complex(*s.turn)
    turn_rad, period_s = atan2(turn.imag, turn.real), s.coherent_ms * SEGMENT_S
    if abs(turn_rad) <= pi / 4 or abs(turn) <= 6.0 * sqrt(s.turn_weight):
        return False
    s.doppler_hz += round(turn_rad / (pi / 2)) / (2 * period_s)
    _unlock(s)
    return True


def leave_side_peak(s: State, signal: Signal) -> bool:
    """On a side peak of BOC(1,1), the main peak shows half a chip to one side."""
    if s.side_weight < 200.0:  # until the ratio's noise is about 0.1
        return False
    ratio, s.side_sum, s.side_weight = s.side_sum / s.side_weight, 0.0, 0.0
    if signal.subcarrier_halves == 1 or abs(ratio) <= 0.8:
        return False
    s.code_offset_s -= copysign(0.5, ratio) / signal.chip_rate_hz
    s.code_variance_s2, s.code_cross_s = (0.05 / signal.chip_rate_hz) ** 2, 0.0
    s.code_sum = s.code_weight = 0.0
    s.phase_cycles += 0.5
    _unlock(s)
    return True


def _unlock(s: State) -> None:
    s.slips += 1
    s.locked, s.lock_score = False, 0.0
    s.p00, s.p01, s.p02 = UNIFORM_PHASE_CYCLES2, 0.0, 0.0
