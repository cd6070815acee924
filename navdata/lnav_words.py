"""LNAV's words: parity, and the two that open each subframe (IS-GPS-200, 20.3.3.1, 20.3.5)."""

import numpy as np
from numpy.typing import NDArray

from gnssrx.navdata.fields import Bits, from_bits, to_bits, to_symbols

SUBFRAME = 300  # symbols
COUNTS = 100_800  # subframes in a week
PREAMBLE = 0x8B
HANDOVER_END = 58  # the handover word's last two bits, which like the subframe's are zero

# Table 20-XIV: the data bits in each parity bit. D29* (-1) and D30* (0) end the previous word.
_PARITY = (
    (-1, 1, 2, 3, 5, 6, 10, 11, 12, 13, 14, 17, 18, 20, 23),
    (0, 2, 3, 4, 6, 7, 11, 12, 13, 14, 15, 18, 19, 21, 24),
    (-1, 1, 3, 4, 5, 7, 8, 12, 13, 14, 15, 16, 19, 20, 22),
    (0, 2, 4, 5, 6, 8, 9, 13, 14, 15, 16, 17, 20, 21, 23),
    (0, 1, 3, 5, 6, 7, 9, 10, 14, 15, 16, 17, 18, 21, 22, 24),
    (-1, 3, 5, 6, 8, 9, 10, 11, 13, 15, 19, 22, 23, 24),
)
_MASKS = tuple(sum(1 << 24 - bit for bit in bits) for bits in _PARITY)


def word(data: int, previous: int) -> int:
    """The 30 bits that carry 24 of ``data`` after the word ``previous``."""
    source = (previous & 3) << 24 | data
    sent = data ^ 0xFFFFFF if previous & 1 else data
    for mask in _MASKS:
        sent = sent << 1 | (source & mask).bit_count() & 1
    return sent


def closing_word(data: int, previous: int) -> int:
    """Word 2 or 10, whose last two data bits are chosen to make it end in zeros."""
    options = (word(data & ~3 | filler, previous) for filler in range(4))
    return next(option for option in options if not option & 3)


def handover_word(index: int, flags: int, telemetry: int) -> int:
    """Of the subframe that starts ``index`` subframes into a week. It counts the next one."""
    return closing_word((index + 1) % COUNTS << 7 | flags << 5 | index % 5 + 1 << 2, telemetry)


def header_symbols(index: int, telemetry_data: int, flags: int) -> NDArray[np.int8]:
    telemetry = word(telemetry_data, 0)
    return to_symbols(to_bits(telemetry << 30 | handover_word(index, flags, telemetry), 60))


def body_symbols(data: int) -> NDArray[np.int8]:
    """Words 3 to 10 for 192 data bits."""
    sent = 0
    for shift in range(168, -1, -24):
        sent = sent << 30 | (word if shift else closing_word)(data >> shift & 0xFFFFFF, sent)
    return to_symbols(to_bits(sent, 240))


def body_data(sent: Bits) -> int:
    """The data bits of whole words that follow two zeros."""
    words = sent.reshape(-1, 30)
    inverted = np.concatenate([[0], words[:-1, 29]]).astype(np.uint8)
    return from_bits(words[:, :24] ^ inverted[:, None])


def _columns() -> NDArray[np.int64]:
    """The parity that each of D29*, D30* and the 24 bits as they are sent contributes."""
    singles = [word(0, 2), word(0xFFFFFF, 1), *(word(1 << bit, 0) for bit in range(23, -1, -1))]
    return np.array(singles) & 0x3F


COLUMNS = _columns()
