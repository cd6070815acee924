"""The kernels that touch every cell of the search grid. Lags are the vector lanes."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.typing import NDArray

from gnssrx.acquisition.fourier import PAD
from gnssrx.core.jit import vector_kernel
from gnssrx.core.simd import LANES, VECTOR, load, splat, store, total

Floats = NDArray[np.float32]
Integers = NDArray[np.int64]
CODE_PHASES = 4  # sub-sample shifts of the code's spectrum
_SIGNS = np.resize(np.array([-1, 1], np.float32), LANES)


def _shuffle(lanes: list[int]) -> Any:
    """An intrinsic that picks ``lanes`` from two vectors laid end to end."""

    @intrinsic
    def pick(typing_context: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.shuffle_vector(*args, ir.VectorType(ir.IntType(32), LANES)(lanes))

        return VECTOR(VECTOR, VECTOR), generate

    return pick


_swapped = _shuffle([n ^ 1 for n in range(LANES)])
_even_twice = _shuffle([n & ~1 for n in range(LANES)])
_odd_twice = _shuffle([n | 1 for n in range(LANES)])
_evens = _shuffle(list(range(0, 2 * LANES, 2)))
_odds = _shuffle(list(range(1, 2 * LANES, 2)))

# The columns of a job, which is one inverse FFT.
SPECTRUM, BIN, CODE, LAG, SIGN, TARGET = range(6)


@vector_kernel
def multiply(spectra: Floats, codes: Floats, jobs: Integers, first: int, out: Floats) -> None:
    """A row of ``out`` for each job: its spectrum, moved down some bins, times the code's."""
    size = codes.shape[1]
    signs = load(_SIGNS.copy(), 0)
    for row in range(min(len(out), len(jobs) - first)):
        job = jobs[first + row]
        base, at = job[SPECTRUM] * spectra.shape[1], 2 * job[BIN]
        code_base, out_base = job[CODE] * size, row * out.shape[1]
        for n in range(0, size, LANES):
            x, code = load(spectra, base + at), load(codes, code_base + n)
            cross = _swapped(x, x) * _odd_twice(code, code)
            store(out, out_base + n, x * _even_twice(code, code) + cross * signs)
            at = at + LANES if at + LANES < size else at + LANES - size


@vector_kernel
def collect(
    result: Floats, jobs: Integers, first: int, width: int, as_power: bool, out: Floats
) -> None:
    """Move ``width`` lags of each job to its target: as I and Q, or adding their power."""
    size, plane = result.shape[1] - 2 * PAD, out.shape[1]
    for row in range(min(len(result), len(jobs) - first)):
        job = jobs[first + row]
        base, at = row * result.shape[1], 2 * job[LAG]
        store(result, base + size, load(result, base))
        store(result, base + size + LANES, load(result, base + LANES))
        target, sign = job[TARGET] * plane * (1 if as_power else 2), splat(job[SIGN])
        for n in range(target, target + width, LANES):
            low, high = load(result, base + at), load(result, base + at + LANES)
            i, q = _evens(low, high), _odds(low, high)
            if as_power:
                store(out, n, load(out, n) + i * i + q * q)
            else:
                store(out, n, i * sign)
                store(out, n + plane, q * sign)
            at = at + 2 * LANES if at + 2 * LANES < size else at + 2 * LANES - size


@vector_kernel
def combine(
    sums: Floats, phasors: Floats, steps: Integers, weights: Floats, scales: Floats, period: int,
    out: Floats,
) -> None:  # fmt: skip
    """The power of coherent windows, summed for each frequency and each place of the bit edge.

    ``sums`` is (block, 2, lag), ``phasors`` (frequency, block, 2), ``out`` (frequency, edge, lag).
    A window is ``weights`` times the running sum at ``steps`` from its start, so all edges share
    the running sum, and a plain window costs two terms. ``scales`` weighs each start's power.
    """
    blocks, plane, (_, edges, width) = len(sums), sums.shape[2], out.shape
    pair = 2 * LANES
    raw = np.zeros((2 * blocks + 2) * pair, np.float32)
    tile = raw[-np.int64(raw.ctypes.data) // 4 % LANES :]
    running = tile[blocks * pair :]
    for lag in range(0, width, LANES):
        for block in range(blocks):
            store(tile, block * pair, load(sums, 2 * block * plane + lag))
            store(tile, block * pair + LANES, load(sums, (2 * block + 1) * plane + lag))
        for frequency in range(len(phasors)):
            i = q = splat(0.0)
            for block in range(blocks):
                x, y = load(tile, block * pair), load(tile, block * pair + LANES)
                cos, sin = splat(phasors[frequency, block, 0]), splat(phasors[frequency, block, 1])
                i, q = i + (x * cos - y * sin), q + (x * sin + y * cos)
                store(running, (block + 1) * pair, i)
                store(running, (block + 1) * pair + LANES, q)
            for edge in range(edges):
                power = splat(0.0)
                if len(steps) == 2:
                    span = steps[1] * pair
                    for start in range(edge, len(scales), period):
                        at = start * pair
                        i = load(running, at + span) - load(running, at)
                        q = load(running, at + span + LANES) - load(running, at + LANES)
                        power += (i * i + q * q) * splat(scales[np.uint64(start)])
                else:
                    for start in range(edge, len(scales), period):
                        i = q = splat(0.0)
                        for term in range(len(steps)):
                            at, weight = (start + steps[term]) * pair, splat(weights[term])
                            i += load(running, at) * weight
                            q += load(running, at + LANES) * weight
                        power += (i * i + q * q) * splat(scales[np.uint64(start)])
                store(out, (frequency * edges + edge) * width + lag, power)


@vector_kernel
def fill_phasors(turns: NDArray[np.float64], bends: NDArray[np.float64], out: Floats) -> None:
    """``out[row, n]`` becomes exp(-2πj (turns·n + bends·n²))."""
    for row in range(len(out)):
        first, second = -2 * np.pi * (turns[row] + bends[row]), -4 * np.pi * bends[row]
        phasor, turn = 1.0 + 0.0j, complex(np.cos(first), np.sin(first))
        bend = complex(np.cos(second), np.sin(second))
        for n in range(out.shape[1]):
            out[row, n, 0], out[row, n, 1] = phasor.real, phasor.imag
            phasor, turn = phasor * turn, turn * bend


@vector_kernel
def accumulate(
    powers: Floats, first_bin: int, bin_shifts: Integers, lag_shifts: Integers, totals: Floats
) -> None:
    """Add one segment's (bin, edge, lag) to the (rate, bin, edge, lag) that passes through it."""
    width = totals.shape[3]
    for source in range(len(powers)):
        for rate in range(len(totals)):
            target = first_bin + source - bin_shifts[rate]
            if 0 <= target < totals.shape[1]:
                shift = lag_shifts[rate, source] % width
                for edge in range(totals.shape[2]):
                    new, old = powers[source, edge], totals[rate, target, edge]
                    for n in range(width - shift):
                        old[np.uint64(n)] += new[np.uint64(n + shift)]
                    for n in range(shift):
                        old[np.uint64(n + width - shift)] += new[np.uint64(n)]


@vector_kernel
def find_peaks(
    rows: Floats, first: int, stop: int, floors: Floats, scores: Floats, places: Integers
) -> None:
    """Each row's mean, and the local maxima in lags ``first`` to ``stop`` that most exceed it."""
    width, weakest = rows.shape[1], 0
    bits = rows.view(np.int32)  # positive floats order as their bits do, and integers vectorise
    for row in range(len(rows)):
        running = splat(0.0)
        for n in range(0, width, LANES):
            running += load(rows, row * width + n)
        floor = floors[row] = total(running) / width
        for start in range(first, stop, 256):
            end, top = min(stop, start + 256), np.int32(0)
            for n in range(start, end):
                top = max(top, bits[row, np.uint64(n)])
            if floor <= 0.0 or np.int32(top).view(np.float32) <= scores[weakest] * floor:
                continue
            for n in range(start, end):
                value = rows[row, n]
                if (
                    value > scores[weakest] * floor
                    and (n == first or value > rows[row, n - 1])
                    and (n == stop - 1 or value >= rows[row, n + 1])
                ):
                    scores[weakest], places[weakest] = value / floor, row * width + n
                    for slot in range(len(scores)):
                        if scores[slot] < scores[weakest]:
                            weakest = slot
