"""The LNAV decoder: one method from the strongest signal to the weakest."""

import numpy as np

from gnssrx.core.time import GpsTime
from gnssrx.navdata import lnav
from gnssrx.navdata.decoder import Decoder
from gnssrx.navdata.lnav_repeats import decode_repeats
from gnssrx.navdata.lnav_sync import HEADER, find_sync, header_nats
from gnssrx.navdata.lnav_words import COUNTS, SUBFRAME
from gnssrx.navdata.records import LeapSeconds, Record
from gnssrx.navdata.usage import is_sound
from gnssrx.signals.signal import Signal

_FRAME = 5 * SUBFRAME
_PAGE_CYCLE = 25 * _FRAME
_MAX_FRAMES = 40
_HISTORY_S = 7500.0  # ten repeats of each page
_TRUST_NATS = 30.0
_SIGN_NATS = 10.0


class LnavDecoder(Decoder):
    def __init__(self, signal: Signal, sat: str, reference_time: GpsTime | None):
        super().__init__(signal, sat, reference_time, _HISTORY_S)
        self.ephemeris_bits: tuple[int, ...] = ()
        self._sent = 0  # start of the first frame that gave them
        self._since = 0  # symbols before this one are on another time base
        self._forget_time()

    def _forget_time(self) -> None:
        super()._forget_time()
        self._next_search = max(self._history.count, self._since + SUBFRAME + 10)
        self._headers_to: int | None = None  # start of the next subframe to check
        self._bodies_to = 0  # start of the next subframe to decode
        self._fresh_from = self._since  # earlier frames are used up or hold an earlier ephemeris
        self._trust_nats = 0.0
        self._sign_nats = 0.0
        self._lap_tried = False
        self.ephemeris_bits = ()

    def _advance(self) -> list[Record]:
        count = self._history.count
        if self._origin is not None:
            self._check_headers()
        if self._origin is None and count >= self._next_search:
            self._next_search = count + (50 if count - self._since < 2 * SUBFRAME else 150)
            if sync := find_sync(self._history, self._since):
                self._set_time_of_week(sync.start, sync.index * SUBFRAME)
                self._trust_nats = _TRUST_NATS
                self._check_headers()
        if not self.time_is_decoded:
            return []

        records: list[Record] = []
        due = False
        while self._bodies_to + SUBFRAME <= count:
            start, self._bodies_to = self._bodies_to, self._bodies_to + SUBFRAME
            subframe = self._index(start) % 5
            if subframe == 0 and not self._week_known:
                self._read_week(start)
            elif subframe > 2 and self._week_known:
                records += self._read_page(start)
            due |= subframe == 2 or (subframe < 2 and self._in_second_lap(start))
        # A channel that began inside a subframe has it whole 30 s later, before it ends again.
        if not self._lap_tried and count >= self._since + _FRAME + 30:
            self._lap_tried = True
            due |= not self.ephemeris_bits
        return self._read_ephemeris() + records if due else records

    def _index(self, symbol: int) -> int:
        """The subframe, counted as the origin is, that holds a pushed symbol."""
        assert self._origin is not None
        return (self._origin + symbol) // SUBFRAME

    def _start(self, symbol: int, period: int) -> int:
        """The pushed symbol that starts the subframe or frame in which ``symbol`` lies."""
        assert self._origin is not None
        return symbol - (self._origin + symbol) % period

    def _in_second_lap(self, start: int) -> bool:
        return not self.ephemeris_bits and start > self._since + 2 * SUBFRAME

    def _check_headers(self) -> None:
        """Follow the sign, confirm a time that was given, and drop one that has become wrong."""
        history = self._history
        if self._headers_to is None:
            self._bodies_to = self._start(max(self._since, history.count - _FRAME), SUBFRAME)
            self._headers_to = self._bodies_to
        while (start := self._headers_to) + HEADER - 2 <= history.count:
            self._headers_to += SUBFRAME
            evidence, sign = header_nats(history.llr(start - 2, HEADER), self._index(start))
            self._trust_nats = min(self._trust_nats + max(evidence, -_TRUST_NATS), _TRUST_NATS)
            self.time_is_decoded |= self._trust_nats >= _TRUST_NATS / 2
            if self._trust_nats <= -_TRUST_NATS:
                self._since = start if self.time_is_decoded else self._since
                self._forget_time()
                return
            if start < history.last_mark:
                self._sign_nats = 0.0
            else:
                held = min(max(self._sign_nats, -_SIGN_NATS / 2), _SIGN_NATS / 2)
                self._sign_nats = held + sign if evidence > -_SIGN_NATS else 0.0
            sure = self.time_is_decoded and abs(self._sign_nats) >= _SIGN_NATS
            self.polarity = int(np.sign(self._sign_nats)) if sure else 0

    def mark_slip(self) -> None:
        super().mark_slip()
        self._sign_nats = 0.0

    def _repeats(self, latest: int, period: int, since: int, length: int) -> list[int]:
        """Starts of the repeats that reach past ``since``, within the week of the latest."""
        week_start = latest - self._index(latest) % COUNTS * SUBFRAME
        first = max(since - length + 1, week_start, latest - period * (_MAX_FRAMES - 1))
        return list(range(latest, first - 1, -period))[::-1]

    def _read_week(self, start: int) -> None:
        starts = self._repeats(start, _FRAME, self._since, SUBFRAME)
        if starts and (data := decode_repeats(self._history, starts, 1).data):
            self._set_week(start, lnav.SUBFRAMES[0].unpack(data[0])["week"], 1024)

    def _read_ephemeris(self) -> list[Record]:
        latest = self._start(self._history.count - HEADER, _FRAME)
        starts = self._repeats(latest, _FRAME, self._fresh_from, 3 * SUBFRAME)
        if not starts:
            return []
        outcome = decode_repeats(self._history, starts, 3)
        if outcome.stale:
            self._fresh_from = starts[outcome.stale]
        if not outcome.data or len(lnav.issues(outcome.data)) > 1:
            return []
        self._fresh_from = min(latest + _FRAME, self._history.count)
        self.ephemeris_bits = outcome.data
        self._sent = starts[outcome.first]
        return self._ephemeris()

    def _ephemeris(self) -> list[Record]:
        self._set_week(self._sent, lnav.SUBFRAMES[0].unpack(self.ephemeris_bits[0])["week"], 1024)
        # RINEX's time of transmission is the one in subframe 1's handover word.
        transmit = self._time_of(self._sent + SUBFRAME)
        record = lnav.ephemeris_from(self.sat, self.ephemeris_bits, transmit)
        return [record] if is_sound(record) else []

    def _read_page(self, start: int) -> list[Record]:
        since = max(self._since, self._history.oldest)
        # QZSS keeps no fixed order of pages.
        starts = self._repeats(start, _PAGE_CYCLE, since, 1) if self.sat[0] == "G" else []
        data = decode_repeats(self._history, [start], 1).data
        if not data and len(starts) > 1:
            data = decode_repeats(self._history, starts, 1).data
        if not data:
            return []
        records = lnav.page_records(self.sat, data[0], self._time_of(start))
        leap = next((record for record in records if isinstance(record, LeapSeconds)), None)
        if leap is None or leap.current_s == self._leap_s:
            return records
        self._leap_s, before = leap.current_s, self._origin
        self._set_week(start, self._time_of(start).week, 1024)
        if self._origin == before:
            return records
        records = lnav.page_records(self.sat, data[0], self._time_of(start))
        return (self._ephemeris() if self.ephemeris_bits else []) + records
