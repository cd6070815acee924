from datetime import UTC, datetime

import erfa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gnssrx.core.errors import GnssrxError
from gnssrx.core.time import GpsTime


def test_leap_seconds_match_erfa():
    for year in range(1981, 2026):
        for month in (1, 6, 7, 12):
            moment = datetime(year, month, 1, tzinfo=UTC)
            time = GpsTime.from_utc(moment)
            assert time.leap_seconds == erfa.dat(year, month, 1, 0.0) - 19
            assert time.to_utc() == moment


def test_both_spellings_name_the_same_instant():
    assert GpsTime.parse("2190:576020") == GpsTime.parse("2022-01-01T16:00:02Z")
    assert GpsTime.parse("2190:576020") == GpsTime.parse("2022-01-01 17:00:02+01:00")


@pytest.mark.parametrize("text", ["", "noon", "2190:604800", "1970-01-01", "2190:-1"])
def test_a_bad_time_shows_the_right_form(text):
    with pytest.raises(GnssrxError, match="WEEK:TOW"):
        GpsTime.parse(text)


@given(st.floats(-1e3, 1e3))
def test_offsets_keep_a_picosecond(offset_s):
    start = GpsTime.from_week(2400, 604_799.25)
    assert (start + offset_s) - start == pytest.approx(offset_s, abs=1e-12)
    assert 0 <= (start + offset_s).fraction_s < 1
