"""What is known about one band of an input, from its metadata and then from the options."""

from dataclasses import dataclass

from gnssrx.core.constants import L1_HZ
from gnssrx.core.time import GpsTime
from gnssrx.frontends.layout import Layout
from gnssrx.frontends.sources import ByteSource

# The carriers of GNSS bands, in units of 1.023 MHz: L1, B1I, B3, E6, L2, E5b, E5 and L5.
_CARRIERS_HZ = tuple(1.023e6 * n for n in (1540, 1526, 1240, 1250, 1200, 1180, 1165, 1150))


def nearest_carrier_hz(frequency_hz: float) -> float:
    return min(_CARRIERS_HZ, key=lambda carrier_hz: abs(carrier_hz - frequency_hz))


def is_carrier(frequency_hz: float) -> bool:
    return abs(nearest_carrier_hz(frequency_hz) - frequency_hz) < 1.0


@dataclass(frozen=True)
class Recording:
    """One band. The radio frequency ``center_frequency_hz`` appears at ``if_hz`` in the samples."""

    name: str
    source: ByteSource
    layout: Layout | None = None
    sample_rate_hz: float | None = None
    center_frequency_hz: float = L1_HZ
    if_hz: float = 0.0
    conjugate: bool = False
    bandwidth_hz: float | None = None
    start_time: GpsTime | None = None
    notes: tuple[str, ...] = ()

    @property
    def folded_if_hz(self) -> float:
        """Where the IF lies after aliasing. Real samples hold an inverted band below zero."""
        assert self.layout and self.sample_rate_hz
        rate_hz = self.sample_rate_hz
        if_hz = -self.if_hz if self.conjugate and not self.layout.is_complex else self.if_hz
        return if_hz - rate_hz * round(if_hz / rate_hz)

    @property
    def frequency_at_zero_hz(self) -> float:
        return self.center_frequency_hz - self.folded_if_hz
