"""GPS signals."""

from functools import cache

import numpy as np

from gnssrx.core.constants import L1_HZ
from gnssrx.signals.registers import shift_register
from gnssrx.signals.signal import Chips, Component, Signal

# IS-GPS-200, table 3-Ia: delay of the G2 sequence for PRN 1 to 32.
_G2_DELAY_CHIPS = (
    5, 6, 7, 8, 17, 18, 139, 140, 141, 251, 252, 254, 255, 256, 257, 258,
    469, 470, 471, 472, 473, 474, 509, 512, 513, 514, 515, 516, 859, 860, 861, 862,
)  # fmt: skip


@cache
def _gold_sequences() -> tuple[Chips, Chips]:
    """G1 and G2 of IS-GPS-200, 3.3.2.3."""
    return shift_register((3, 10), 1023), shift_register((2, 3, 6, 8, 9, 10), 1023)


def ca_code(sat: str) -> Chips:
    g1, g2 = _gold_sequences()
    return g1 * np.roll(g2, _G2_DELAY_CHIPS[int(sat[1:]) - 1])


L1CA = Signal(
    name="L1CA",
    sats=tuple(f"G{prn:02d}" for prn in range(1, 33)),
    carrier_hz=L1_HZ,
    chip_rate_hz=1.023e6,
    code_chips=1023,
    symbol_ms=20,
    data=Component(ca_code),
    message="lnav",
    rinex_code="1C",
)
