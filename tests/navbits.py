"""The real broadcast bits of the reference data, as the symbols that were on the air."""

from collections import defaultdict
from functools import cache

import numpy as np

WEEK = 2353


@cache
def lnav_symbols(path):
    """{sat: (number of the first symbol, symbols)}; 0 where the receiver logged nothing."""
    subframes = defaultdict(dict)
    for line in path.read_text().splitlines():
        _, _, prn, _, _, text = line.split()
        sat = f"G{int(prn):02d}" if int(prn) < 193 else f"J{int(prn) - 192:02d}"
        words = [int(text[place : place + 8], 16) & 0x3FFFFFFF for place in range(0, 80, 8)]
        sent, previous = "", 0
        for word in words:
            previous = word ^ (0x3FFFFFFF if previous & 1 else 0)
            sent += f"{previous:030b}"
        subframes[sat][WEEK * 100_800 + (words[1] >> 13) - 1] = [1 - 2 * int(bit) for bit in sent]
    return {sat: _joined(blocks, 300) for sat, blocks in subframes.items()}


def _joined(blocks, length):
    indices = range(min(blocks), max(blocks) + 1)
    symbols = np.array([blocks.get(index, [0] * length) for index in indices], np.int8)
    return indices[0] * length, symbols.ravel()
