"""Shift registers, numbered as the ICDs draw them, and other ways to write down a code."""

import numpy as np

from gnssrx.signals.signal import Chips


def shift_register(
    taps: tuple[int, ...], count: int, start: int | None = None, outputs: tuple[int, ...] = ()
) -> Chips:
    """The sum of the stages ``outputs``, or the last stage; stages count from 1.

    Stage 1 starts as the lowest bit of ``start``. The default is all ones.
    """
    stages = max(taps)
    feedback, output = (sum(1 << stage - 1 for stage in s) for s in (taps, outputs or (stages,)))
    full = (1 << stages) - 1
    state = full if start is None else start
    states = []
    for _ in range(count):
        states.append(state)
        state = (state << 1 | (state & feedback).bit_count() & 1) & full
    return 1 - 2 * (np.bitwise_count(np.array(states) & output) & 1).astype(np.int8)


def written(bits: str) -> Chips:
    return np.array([1 - 2 * int(bit) for bit in bits], np.int8)


def prn(sat: str) -> int:
    """The number in a RINEX name, which for SBAS is 100 and for QZSS 192 less than the PRN."""
    return int(sat[1:])


def names(system: str, *numbers: int) -> tuple[str, ...]:
    return tuple(f"{system}{number:02d}" for number in numbers)
