"""The sample loop: one channel's correlations over a block, a millisecond at a time."""

from math import ceil, cos, floor, pi, sin
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gnssrx.core.jit import kernel
from gnssrx.core.simd import LANES, load, splat, total
from gnssrx.core.stream import Samples
from gnssrx.tracking.loops import absorb
from gnssrx.tracking.replica import DATA, LEAD_SAMPLES, PHASES
from gnssrx.tracking.state import SEGMENT_S, State, replica_at, segment_span

COMMON_STEP_S = 0.005  # spacing of the common-phase series
_RETUNE_HZ = 4.0  # the carrier table is centred on each segment, so this error costs nothing

# The carrier table: cosine and sine of each lane's phase, a mask for the last, partial vector,
# then cosine and sine of each vector's phase.
_LANE_COS, _LANE_SIN, _MASK, _VECTORS = 0, LANES, 2 * LANES, 4 * LANES


def carrier_table(sample_rate_hz: float) -> NDArray[np.float32]:
    table = np.zeros(_VECTORS + 2 * (int(sample_rate_hz * 1.001e-3) // LANES + 2), np.float32)
    table[_MASK : _MASK + LANES] = 1.0
    return table


@kernel
def _phasor(cycles: float) -> complex:
    angle = 2 * pi * (cycles - floor(cycles))
    return complex(cos(angle), sin(angle))


@kernel
def _tune(table: NDArray[np.float32], cycles_per_sample: float) -> None:
    step, value = _phasor(cycles_per_sample), 1.0 + 0.0j
    for lane in range(LANES):
        table[_LANE_COS + lane], table[_LANE_SIN + lane] = value.real, value.imag
        value *= step
    step, value = value, 1.0 + 0.0j
    for index in range(_VECTORS, len(table), 2):
        table[index], table[index + 1] = value.real, value.imag
        value *= step


@kernel
def _correlate(
    samples: Samples,
    start: int,
    tables: NDArray[np.float32],
    row: int,
    carrier: NDArray[np.float32],
    first: Any,
    last: int,
) -> tuple[complex, complex]:
    """Two adjacent taps over a segment's samples ``first`` (a whole vector) to ``last``.

    The carrier is one value for each vector times one for each lane; the lanes' share is the same
    in every vector, so it is applied once, to the sums.
    """
    quadrature, second_row = start + samples.shape[1], row + tables.shape[2]
    a_i = a_q = b_i = b_q = splat(0.0)
    whole = last // LANES
    for vector in range(np.uint64(first // LANES), np.uint64(whole)):
        at, turn = int(np.int64(vector)) * LANES, np.uint64(_VECTORS) + vector + vector
        cosine, sine = splat(carrier[turn]), splat(carrier[turn + np.uint64(1)])
        i, q = load(samples, start + at), load(samples, quadrature + at)
        i, q = i * cosine + q * sine, q * cosine - i * sine
        a, b = load(tables, row + at), load(tables, second_row + at)
        a_i, a_q, b_i, b_q = a_i + i * a, a_q + q * a, b_i + i * b, b_q + q * b
    at = whole * LANES
    if at < last:
        mask = load(carrier, _MASK + LANES - (last - at))
        cosine = mask * splat(carrier[_VECTORS + 2 * whole])
        sine = mask * splat(carrier[_VECTORS + 2 * whole + 1])
        i, q = load(samples, start + at), load(samples, quadrature + at)
        i, q = i * cosine + q * sine, q * cosine - i * sine
        a, b = load(tables, row + at), load(tables, second_row + at)
        a_i, a_q, b_i, b_q = a_i + i * a, a_q + q * a, b_i + i * b, b_q + q * b
    cosine, sine = load(carrier, _LANE_COS), load(carrier, _LANE_SIN)
    return (
        complex(total(a_i * cosine + a_q * sine), total(a_q * cosine - a_i * sine)),
        complex(total(b_i * cosine + b_q * sine), total(b_q * cosine - b_i * sine)),
    )


@kernel
def _common_cycles(s: State, common: NDArray[np.float64], time_s: float) -> float:
    position = min(max((time_s - s.common_time_s) / COMMON_STEP_S, 0.0), len(common) - 1.001)
    index = int(position)
    return common[index] + (position - index) * (common[index + 1] - common[index])


@kernel
def track_block(
    states: NDArray[np.void],
    samples: Samples,
    first_sample: int,
    until_s: float,
    tables: NDArray[np.float32],
    carrier: NDArray[np.float32],
    overlay: NDArray[np.int8],
    known: NDArray[np.int8],
    common: NDArray[np.float64],
    log: NDArray[np.void],
) -> None:
    """Correlate, and close the loops on, every segment that starts before ``until_s``.

    ``common`` is carrier phase to add to the replica's, from ``common_time_s`` on.
    """
    s = states[0]
    rate_hz, taps, row_length = s.sample_rate_hz, tables.shape[1], tables.shape[2]
    while s.logged < len(log):
        start_s, end_s = segment_span(s)
        start = ceil(start_s * rate_hz) - first_sample
        count = ceil(end_s * rate_hz) - first_sample - start
        if not start_s < until_s or start + count + LANES > samples.shape[1]:
            return
        half = (count - 1) / 2
        middle_s = (first_sample + start + half) / rate_hz
        phase, doppler_hz, code_s = replica_at(s, middle_s)
        extra = _common_cycles(s, common, middle_s)

        # The replica is right in the middle of the segment. Its rounding is carried to the next.
        into_code_s = (
            code_s + extra / s.carrier_hz - (s.segment - s.segment % s.code_ms) * SEGMENT_S
        )
        wanted = (into_code_s * rate_hz / s.stretch - half + LEAD_SAMPLES) * PHASES + s.dither
        position = floor(wanted + 0.5)
        s.dither = wanted - position
        offset = position // PHASES
        if start < 0 or offset < 0 or offset + count + LANES > row_length:
            absorb(s, middle_s, 0j, 0j, 0j, 0j, 0j, 0j, overlay, known, log)
            continue
        row = position % PHASES * taps * row_length + offset

        if abs(doppler_hz - s.table_hz) > _RETUNE_HZ:
            s.table_hz = doppler_hz
            _tune(carrier, (s.if_hz + doppler_hz) / rate_hz)
        table_cycles = (s.if_hz + s.table_hz) * half / rate_hz
        turn = _phasor(table_cycles - s.if_hz * middle_s - phase - extra)

        zero, split = np.int64(0), (count + LANES) // (2 * LANES) * LANES
        prompt_1, difference_1 = _correlate(samples, start, tables, row, carrier, zero, split)
        prompt_2, difference_2 = _correlate(samples, start, tables, row, carrier, split, count)
        data, side = prompt_1 + prompt_2, 0j
        if taps > DATA:
            row += DATA * row_length
            data, side = _correlate(samples, start, tables, row, carrier, zero, count)
        # Halves of unequal length would leave signal in their difference, which measures noise.
        shift = (prompt_1 + prompt_2) * (split / count - 0.5)
        absorb(
            s, middle_s, (prompt_1 - shift) * turn, (prompt_2 + shift) * turn,
            difference_1 * turn, difference_2 * turn, data * turn, side * turn,
            overlay, known, log,
        )  # fmt: skip
