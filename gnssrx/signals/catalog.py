"""Every signal that the receiver knows."""

from gnssrx.core.errors import GnssrxError
from gnssrx.signals.beidou import B1I_D1, B1I_D2
from gnssrx.signals.galileo import E1, E5A, E5B
from gnssrx.signals.gps import L1CA, L5, QZSS, SBAS
from gnssrx.signals.signal import Signal

# A name may stand twice, when satellites of one system differ in what they send.
SIGNALS: tuple[Signal, ...] = (L1CA, L5, E1, E5A, E5B, B1I_D1, B1I_D2, SBAS, QZSS)
SIGNAL_NAMES: tuple[str, ...] = tuple(dict.fromkeys(signal.name for signal in SIGNALS))


def signal_of(name: str, sat: str) -> Signal:
    """The description of signal ``name`` as ``sat`` sends it."""
    for signal in SIGNALS:
        if signal.name == name and sat in signal.sats:
            return signal
    if name not in SIGNAL_NAMES:
        raise GnssrxError(f"unknown signal {name!r}: choose from {', '.join(SIGNAL_NAMES)}")
    raise GnssrxError(f"{sat} does not send {name}: choose another satellite or signal")
