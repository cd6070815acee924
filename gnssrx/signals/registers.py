"""Linear feedback shift registers, numbered as the ICDs draw them."""

import numpy as np

from gnssrx.signals.signal import Chips


def shift_register(taps: tuple[int, ...], count: int) -> Chips:
    """Output of the last stage of a register that starts as all ones; stages count from 1."""
    stages = max(taps)
    mask = sum(1 << (tap - 1) for tap in taps)
    state = full = (1 << stages) - 1
    bits = []
    for _ in range(count):
        bits.append(state >> (stages - 1))
        state = (state << 1 | (state & mask).bit_count() & 1) & full
    return 1 - 2 * np.array(bits, np.int8)
