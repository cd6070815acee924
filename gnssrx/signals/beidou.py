"""BeiDou B1I (BDS-SIS-ICD-B1I 3.0, section 4)."""

from dataclasses import replace
from functools import cache

from gnssrx.signals.gps import neuman_hofman_20
from gnssrx.signals.registers import names, prn, shift_register
from gnssrx.signals.signal import Chips, Component, Signal

# Table 4-1: the stages of G2 that are added for each code, as hex digits. B is stage 11.
_G2_STAGES = (
    "13 14 15 16 18 19 1A 1B 27 34 35 36 38 39 3A 3B 45 46 48 49 4A 4B 56 58 59 5A 5B 68 69 6A 6B "
    "89 8A 8B 9A 9B AB 127 134 136 138 13A 13B 145 149 156 158 15A 15B 169 189 19A 19B 237 257 279 "
    "345 349 356 358 35A 35B 369"
)
_START = 0b01010101010


@cache
def _register(taps: tuple[int, ...], outputs: tuple[int, ...] = ()) -> Chips:
    return shift_register(taps, 2046, _START, outputs)


def _b1i_code(sat: str) -> Chips:
    stages = tuple(int(digit, 16) for digit in _G2_STAGES.split()[prn(sat) - 1])
    return _register((1, 7, 8, 9, 10, 11)) * _register((1, 2, 3, 4, 5, 8, 9, 11), stages)


B1I_D1 = Signal(
    name="B1I",
    sats=names("C", *range(6, 59)),
    carrier_hz=1_561.098e6,
    chip_rate_hz=2.046e6,
    code_chips=2046,
    symbol_ms=20,
    data=Component(_b1i_code, neuman_hofman_20),
    message="d1",
    rinex_code="2I",
)
B1I_D2 = replace(
    B1I_D1,
    sats=names("C", *range(1, 6), *range(59, 64)),  # the geostationary ones
    symbol_ms=2,
    data=Component(_b1i_code),
    message="d2",
)
