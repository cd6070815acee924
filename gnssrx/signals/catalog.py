"""Every signal that the receiver knows."""

from gnssrx.core.errors import GnssrxError
from gnssrx.signals.gps import L1CA
from gnssrx.signals.signal import Signal

# A name may stand twice, when satellites of one system differ in what they send.
SIGNALS: tuple[Signal, ...] = (L1CA,)
SIGNAL_NAMES: tuple[str, ...] = tuple(dict.fromkeys(signal.name for signal in SIGNALS))


def signal_of(name: str, sat: str) -> Signal:
    """The description of signal ``name`` as ``sat`` sends it."""
    for signal in SIGNALS:
        if signal.name == name and sat in signal.sats:
            return signal
    if name not in SIGNAL_NAMES:
        raise GnssrxError(f"unknown signal {name!r}: choose from {', '.join(SIGNAL_NAMES)}")
    raise GnssrxError(f"{sat} does not send {name}: choose another satellite or signal")
