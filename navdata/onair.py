"""Which record an encoder sends."""

from gnssrx.core.errors import GnssrxError
from gnssrx.core.time import GpsTime
from gnssrx.navdata.records import AnyEphemeris, Ephemeris
from gnssrx.navdata.store import NavigationData


def record_on_air(
    navigation: NavigationData, sat: str, time: GpsTime, message: str
) -> AnyEphemeris:
    """The record of ``message`` that holds at ``time``, or else the best of any kind and age."""
    if record := navigation.select(sat, time, message):
        return record
    if option := navigation.nearest(sat, time):
        return option[0]
    raise GnssrxError(f"{sat} has no ephemeris to broadcast: supply a navigation file that has it")


def ephemeris_on_air(
    navigation: NavigationData, sat: str, time: GpsTime, message: str
) -> Ephemeris:
    record = record_on_air(navigation, sat, time, message)
    assert isinstance(record, Ephemeris), "only SBAS satellites have state vectors"
    return record
