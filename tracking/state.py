"""What the kernels know of one channel, and the replica's course that follows from it.

The replica's carrier phase is the loop's own polynomial plus a *common* part, which other channels
or an inertial unit supply. Its *code time* is stream time plus that phase over the carrier
frequency plus an offset, so the code is fully carrier-aided. *Segment* k is the millisecond of
signal that starts at code time k ms; a primary code period starts with segment 0.
"""

import ctypes
from typing import Any

import numpy as np

from gnssrx.core.jit import kernel

State = Any  # an element of an array of STATE in a kernel, and `Fields` outside
SEGMENT_S = 1e-3

_FLOATS = (
    "sample_rate_hz", "if_hz", "if_cycles", "carrier_hz",
    # Carrier polynomial at time_s, and the covariance of phase, Doppler and rate (cycles, s).
    "time_s", "phase_cycles", "doppler_hz", "rate_hzps", "accel_hzps2",
    "p00", "p01", "p02", "p11", "p12", "p22",
    # Growth of those variances in a second, and the most that the rate's may be after a loss.
    "phase_noise", "doppler_noise", "rate_noise", "rate_variance_max",
    "common_time_s", "common_cycles", "common_hz",
    "pll_radps", "fll_radps", "dll_radps",  # natural frequencies; 0 takes Kalman gains
    "code_offset_s", "code_variance_s2", "code_noise",
    # How fast the code leaves the carrier, in s/s, as it does if the front end is mistuned.
    "code_drift", "code_cross_s", "code_drift_variance",
    "code_slope_ps", "code_noise_ratio",  # early minus late over prompt: slope, and noise power
    "code_sum", "code_weight",  # information-weighted code offsets since the last measurement
    "stretch", "dither", "table_hz",  # of the replica and carrier tables
    "noise_power", "difference_noise_power", "noise_count",  # in one segment
    "snr", "snr_variance", "snr_age_s",  # in one segment: C/N0 times 1 ms
    "fall", "fall_sum", "fall_count", "rise", "rise_sum", "rise_count",  # change detectors
    "lock_score", "sure_s",  # when the phase was last surely locked, or began to pull in
    "doubt_hz2",  # of the Doppler, should the carrier that is being pulled in be noise
    "common_cycles2", "common_hz2",  # variances of the common part
    "side_sum", "side_weight",  # very early minus very late, against the prompt
    "turn_weight",
    # For a twin: the phase loop's corrections, and the errors that they came from, with weights.
    "moved_cycles", "moved_hz", "moved_hzps", "error_sum", "error_weight",
    "vouched_s",  # until when a twin's power counts as proof that this signal is there
)  # fmt: skip
_COMPLEX = ("first_half", "second_half", "difference", "side", "previous", "turn", "data_rotation")
_INTEGERS = (
    "segment", "code_ms", "coherent_ms", "summed",
    "edge_ms",  # a segment with which a symbol and the secondary code start
    "symbol_ms", "known_first", "known_sign",  # known symbols count from the edge
    "logged", "slips", "jumps",
)  # fmt: skip
_FLAGS = ("synced", "pilot", "phase_mode", "frequency_only", "locked", "present", "holed")

STATE = np.dtype(
    [(name, "f8") for name in _FLOATS]
    + [(name, "c16") for name in _COMPLEX]
    + [(name, "i8") for name in _INTEGERS]
    + [(name, "?") for name in _FLAGS],
    align=True,
)


class Fields(ctypes.Structure):
    """Python's view of a state's memory: far quicker than a NumPy record's attributes."""

    _fields_ = (
        [(name, ctypes.c_double) for name in _FLOATS]
        + [(name, ctypes.c_double * 2) for name in _COMPLEX]
        + [(name, ctypes.c_int64) for name in _INTEGERS]
        + [(name, ctypes.c_bool) for name in _FLAGS]
    )


# One row a segment. The prompt is in units of the noise; ``soft`` is the segment's share of its
# symbol's log-likelihood ratio; ``phase_cycles`` leaves out the common part.
LOG = np.dtype(
    [("time_s", "f8"), ("phase_cycles", "f8"), ("prompt", "c8"), ("soft", "f4")], align=True
)

UNIFORM_PHASE_CYCLES2 = 0.5**2 / 12.0  # of a phase unknown within half a cycle


@kernel
def clear_sums(s: State) -> None:
    s.first_half = s.second_half = s.difference = s.side = 0j
    s.summed, s.holed = 0, False


@kernel
def own_phase(s: State, time_s: float) -> float:
    dt = time_s - s.time_s
    return s.phase_cycles + dt * (s.doppler_hz + dt * (s.rate_hzps / 2 + dt * s.accel_hzps2 / 6))


@kernel
def replica_at(s: State, time_s: float) -> tuple[float, float, float]:
    """Carrier phase without the IF (cycles), Doppler and code time of the replica."""
    dt = time_s - s.time_s
    phase = own_phase(s, time_s) + s.common_cycles + s.common_hz * (time_s - s.common_time_s)
    doppler_hz = s.doppler_hz + dt * (s.rate_hzps + dt * s.accel_hzps2 / 2) + s.common_hz
    return phase, doppler_hz, time_s + phase / s.carrier_hz + s.code_offset_s


@kernel
def segment_span(s: State) -> tuple[float, float]:
    """Stream times at which the next segment starts and ends."""
    start_code_s = s.segment * SEGMENT_S
    guess_s = start_code_s - s.code_offset_s - (s.phase_cycles + s.common_cycles) / s.carrier_hz
    _, doppler_hz, code_s = replica_at(s, guess_s)
    pace = 1.0 / (1.0 + doppler_hz / s.carrier_hz)
    start_s = guess_s + (start_code_s - code_s) * pace
    return start_s, start_s + SEGMENT_S * pace
