"""The encoder and the decoder of each signal's message."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from gnssrx.core.time import GpsTime
from gnssrx.navdata import lnav, lnav_encoder
from gnssrx.navdata.decoder import Decoder
from gnssrx.navdata.lnav_decoder import LnavDecoder
from gnssrx.navdata.records import Ephemeris, SbasEphemeris
from gnssrx.navdata.store import NavigationData
from gnssrx.signals.signal import Signal

Sent = TypeVar("Sent", Ephemeris, SbasEphemeris)


@dataclass(frozen=True)
class _Codec:
    block_symbols: int
    block: Callable[[str, NavigationData, int], NDArray[np.int8]]  # by its number since the epoch
    as_broadcast: Callable[[Any], Any]
    decoder: Callable[[Signal, str, GpsTime | None], Decoder]


_CODECS = {
    "lnav": _Codec(300, lnav_encoder.subframe_symbols, lnav.as_broadcast, LnavDecoder),
}


def encode_symbols(
    signal: Signal, sat: str, navigation: NavigationData, first: int, count: int
) -> NDArray[np.int8]:
    """The symbols that ``sat`` sends from number ``first`` on, as +1 and -1."""
    codec = _CODECS[signal.message]
    index, skip = divmod(first, codec.block_symbols)
    blocks = range(index, index + (skip + max(count, 1) - 1) // codec.block_symbols + 1)
    return np.concatenate([codec.block(sat, navigation, block) for block in blocks])[skip:][:count]


def as_broadcast(record: Sent, message: str | None = None) -> Sent:
    """The record as a receiver gets it from ``message`` (default: its own), rounding and all."""
    return _CODECS[message or record.message].as_broadcast(record)


def make_decoder(signal: Signal, sat: str, reference_time: GpsTime | None = None) -> Decoder:
    """A decoder for one channel. ``reference_time`` is roughly when its first symbol was sent."""
    return _CODECS[signal.message].decoder(signal, sat, reference_time)
