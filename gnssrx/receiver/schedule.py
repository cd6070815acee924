"""Which search comes next. Only stream time and modelled costs decide, so a file always gets the
same searches."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import inf

from gnssrx.acquisition.plan import Plan, TooShort, plan_search, total_cost_s
from gnssrx.acquisition.schemes import is_timed
from gnssrx.acquisition.search import available_s
from gnssrx.acquisition.settings import SearchSettings
from gnssrx.acquisition.space import (
    DEFAULT_CN0_DBHZ,
    FAR_OUT_DBHZ,
    blind_prediction,
    levels,
    narrowed,
)
from gnssrx.core.oscillator import OSCILLATORS
from gnssrx.core.records import Detection, Prediction
from gnssrx.core.stream import SampleStream
from gnssrx.core.time import GpsTime
from gnssrx.navdata.bitsync import overlay_ms
from gnssrx.receiver.aiding import Aiding
from gnssrx.receiver.link import Key, Link
from gnssrx.receiver.searcher import Job
from gnssrx.receiver.settings import ReceiverSettings
from gnssrx.receiver.twin_sweep import TwinSweep
from gnssrx.signals.catalog import signal_of
from gnssrx.signals.signal import Signal

# Share of a core that one signal and level may take for repeats, by how well the sky is covered.
_SHARE_CONTENT, _SHARE_HUNGRY, _SHARE_FAR_OUT, _SHARE_MOST = 0.003, 0.05, 0.1, 0.3
_ENOUGH_SATS = 6
_REPEAT_S = (5.0, 600.0)
_JOB_S = 2.0  # a sweep is cut into jobs this long, so that each find helps the next
_SHARE_TRYING, _SMALL_JOB_S, _SHOWN_S = 0.02, 0.3, 10.0
_BLIND_FLOOR_DBHZ = 15.0  # a blind search deeper than this is made only if there is no aiding
# Once the orbit is known, searches go this much deeper than asked.
_AIDED_GAIN_DB, _DEEPEST_DBHZ = 8.0, 6.0
_TIME_WAIT_S = 120.0  # how long they wait for time, which would make them far cheaper
_WORTH_WAITING_S = 8.0  # so do others that cost more than this
_TIME_DBHZ = (14.0, 21.0)  # a message yields the time from here on, and quickly from here
_RETRY_MARGIN_DB = 6.0  # under the C/N0 that the signal, or its sibling, last had
_MEMORY_S = 60.0  # after which a lost signal is just one of the missing
_BAND_DELAY_SIGMA_S = 1e-6  # between the bands of a front end
_UPPER_BAND_HZ = 1.4e9


@dataclass
class _Sweep:
    """One signal at one level, over all the satellites that are missing."""

    signal: Signal
    cn0_dbhz: float
    aided_only: bool = False
    due_s: float = 0.0
    waiting: list[str] = field(default_factory=list)
    spent_s: float = 0.0
    blind: bool = False  # this time, whatever the aiding says
    paid: bool = False  # it has waited for its cost
    aided: bool = False  # the last time
    waited: bool = False  # for time


@dataclass
class _Retry:
    """A signal that another link points to: its own lost one, its twin, or its L1 sibling."""

    source: Link
    due_s: float
    wait_s: float = 2.0
    waits: int = 0  # seconds for which it has waited for time


class Schedule:
    def __init__(self, settings: ReceiverSettings, streams: Mapping[Key, SampleStream], cores: int):
        self._settings, self._streams, self._cores = settings, streams, cores
        self._oscillator = OSCILLATORS[settings.oscillator]
        self._levels = levels(settings.cn0)
        signals = dict.fromkeys(signal_of(name, sat) for sat, name in streams)
        self._primary = next(iter(signals))
        self._sweeps = [_Sweep(signal, level) for level in self._levels for signal in signals]
        if self._levels[-1] > _DEEPEST_DBHZ:
            deeper_dbhz = max(self._levels[-1] - _AIDED_GAIN_DB, _DEEPEST_DBHZ)
            self._sweeps += [_Sweep(signal, deeper_dbhz, True, _TIME_WAIT_S) for signal in signals]
        self._twins = TwinSweep(settings, streams, self._sweeps[-1].cn0_dbhz, _TIME_WAIT_S)
        self._retries: dict[Key, _Retry] = {}
        upper = {sat for sat, name in streams if signal_of(name, sat).carrier_hz > _UPPER_BAND_HZ}
        self._handed_over = {
            (sat, name)
            for sat, name in streams
            if sat in upper and signal_of(name, sat).carrier_hz < _UPPER_BAND_HZ
        }
        self._fruitless = False

    def found(self, link: Link, time_s: float) -> None:
        self._retries.pop(link.key, None)
        for sweep in self._sweeps:
            if sweep.signal is link.channel.signal and sweep.paid:
                sweep.due_s, sweep.paid = time_s, False
        if link.key not in self._handed_over:
            for key in self._handed_over:
                if key[0] == link.key[0]:
                    self._retries[key] = _Retry(link, time_s)
        if (twin := (link.key[0], link.channel.signal.twin)) in self._streams:
            self._retries.setdefault(twin, _Retry(link, time_s))

    def lost(self, link: Link, time_s: float) -> None:
        self._retries[link.key] = _Retry(link, time_s)

    def memory(self, key: Key) -> Link | None:
        retry = self._retries.get(key)
        return retry.source if retry and retry.source.key == key else None

    def hurry(self, time_s: float, *, aided_only: bool = False) -> None:
        """Something has changed that makes searching worth while again."""
        self._twins.hurry(time_s)
        for sweep in self._sweeps:
            if sweep.aided_only or sweep.aided or not aided_only:
                sweep.due_s = min(sweep.due_s, time_s)

    def forget(self, time_s: float) -> None:
        self._retries.clear()
        for sweep in self._sweeps:
            sweep.waiting = []
        self.hurry(time_s)

    def next_job(self, time_s: float, links: Mapping[Key, Link], aiding: Aiding) -> Job | None:
        for key, link in links.items():
            if link.doubted:
                self._retries.setdefault(key, _Retry(link, time_s))
        for key, retry in list(self._retries.items()):
            if retry.due_s <= time_s and (job := self._retry(key, retry, time_s, links, aiding)):
                return job
        for sweep in self._sweeps:
            if sweep.due_s <= time_s and (job := self._continue(sweep, time_s, links, aiding)):
                return job
        job = self._twins.next_job(time_s, links, aiding)
        return job and replace(job, known=_known(links, time_s))

    def _retry(
        self, key: Key, retry: _Retry, time_s: float, links: Mapping[Key, Link], aiding: Aiding
    ) -> Job | None:
        source = retry.source
        # A living sibling knows better than a dead self.
        if key in self._handed_over and key not in links:
            siblings = (link for link in links.values() if link.key[0] == key[0])
            source = next((link for link in siblings if link.key != key), source)
        if (key in links and not links[key].doubted) or time_s - source.present_s > _MEMORY_S:
            del self._retries[key]
            return None
        predicted = aiding.predict(time_s, [key], searching=True)
        prediction = _from_link(source, key, time_s)
        if (aided := predicted.get(key)) and aided.doppler_sigma_hz < prediction.doppler_sigma_hz:
            prediction = aided
        last_dbhz = source.last_cn0_dbhz
        if key in links:  # is it still there, at another code phase?
            prediction, last_dbhz = replace(prediction, transmit_time=None), source.settled_dbhz
        cn0_dbhz = max(last_dbhz - _RETRY_MARGIN_DB, self._sweeps[-1].cn0_dbhz)
        cn0_dbhz = round(min(cn0_dbhz, self._levels[0], last_dbhz))
        settings = SearchSettings(pfa=self._settings.search.pfa)
        plan = self._plan(prediction, cn0_dbhz, settings)
        if plan and key != source.key and self._wait_s([(prediction, plan)], links, _JOB_S / 2):
            retry.waits += 1
            if retry.waits < _TIME_WAIT_S:
                retry.due_s = time_s + 1.0
                return None
        retry.due_s = time_s + max(retry.wait_s, plan.dwell_s if plan else 0.0)
        retry.wait_s = min(2 * retry.wait_s, _REPEAT_S[1])
        if plan is None or (key in predicted and aided is None and key not in links):  # out of view
            return None
        known = _known(links, time_s)
        return Job(self._streams[key], (prediction,), cn0_dbhz, settings, known, plan.cost_s)

    def _continue(
        self, sweep: _Sweep, time_s: float, links: Mapping[Key, Link], aiding: Aiding
    ) -> Job | None:
        """The sweep's next job; after its last, set the time of the next sweep."""
        name, level, last = sweep.signal.name, sweep.cn0_dbhz, sweep.cn0_dbhz == self._levels[-1]
        starting = not sweep.waiting
        sats = sweep.waiting or [s for s in sweep.signal.sats if (s, name) in self._streams]
        top = level == self._levels[0]
        keys = [(sat, name) for sat in sats if (sat, name) not in links]
        known = _known(links, time_s)
        # The levels on the way down serve the last one, which alone takes the overrides.
        settings = self._settings.search if last else SearchSettings(pfa=self._settings.search.pfa)
        predictions, aided = self._predictions(sweep, keys, time_s, known, aiding)
        planned = [(p, plan) for p in predictions if (plan := self._plan(p, level, settings))]
        whole_s = _cost_s(planned)

        if starting and aided and not sweep.waited and (wait_s := self._wait_s(planned, links)):
            sweep.waited = sweep.aided = True
            sweep.due_s = time_s + wait_s
            return None

        hungry = len({sat for sat, _ in links}) < _ENOUGH_SATS
        share = _SHARE_HUNGRY if hungry else _SHARE_CONTENT
        if aided and last and level < FAR_OUT_DBHZ:  # out there, every satellite counts
            share = _SHARE_FAR_OUT
        limit_s = max(_JOB_S, 10 * planned[0][1].shared_cost_s if planned and not aided else 0.0)
        pace = None
        if not (aided or self._settings.signal or sweep.signal is self._primary):
            # Blind searches for a signal that the user did not name can cost more than all else.
            # One job tries whether it is there; the rest go slowly unless it is.
            shown = any(link.channel.signal is sweep.signal for link in links.values())
            if top and not (shown or starting):
                pace, limit_s = _SHARE_TRYING, _SMALL_JOB_S
            elif top:
                limit_s = _JOB_S
            elif not (shown and level >= DEFAULT_CN0_DBHZ and whole_s < _SHOWN_S):
                pace, limit_s = (_SHARE_TRYING if shown else share), _SMALL_JOB_S
        count = 1
        while count < len(planned) and _cost_s(planned[: count + 1]) <= limit_s:
            count += 1
        count = len(planned) if whole_s <= 1.3 * limit_s else count
        sweep.paid = not sweep.paid and pace is not None and bool(planned)
        if sweep.paid and pace:
            sweep.due_s = time_s + _cost_s(planned[:count]) / pace
            sweep.waiting = [p.sat for p, _ in planned]
            return None
        taken, sweep.waiting = planned[:count], [p.sat for p, _ in planned[count:]]
        sweep.spent_s += _cost_s(taken)
        if not sweep.waiting:
            dwell_s = max((plan.dwell_s for _, plan in taken), default=0.0)
            repeat_s = min(max(sweep.spent_s / share, _REPEAT_S[0], dwell_s), _REPEAT_S[1])
            sweep.due_s = time_s + max(repeat_s, sweep.spent_s / _SHARE_MOST)
            sweep.spent_s = 0.0
            sweep.blind, sweep.aided = False, aided
            self._fruitless |= bool(last and aided and sweep.signal is self._primary)
        if not taken:
            return None
        notice = ""
        if (
            starting
            and (self._settings.signal or aided or sweep.signal is self._primary)
            and whole_s / self._cores >= 5.0
        ):
            notice = (
                f"searching {len(planned)} {name} satellites down to {level:.0f} dB-Hz"
                f"{' with aiding' * aided}: about {_duration(whole_s / self._cores)}"
            )
        stream = self._streams[taken[0][0].sat, name]
        jobs = tuple(prediction for prediction, _ in taken)
        return Job(stream, jobs, level, settings, known, _cost_s(taken), notice)

    def _wait_s(
        self,
        planned: list[tuple[Prediction, Plan]],
        links: Mapping[Key, Link],
        worth_s: float = _WORTH_WAITING_S,
    ) -> float:
        """How long a search that costs ``worth_s`` or more should wait for time to cheapen it."""
        best_dbhz = max((link.last_cn0_dbhz for link in links.values()), default=0.0)
        if _cost_s(planned) < worth_s or best_dbhz < _TIME_DBHZ[0]:
            return 0.0
        first, plan = planned[0]
        wait_s = _TIME_WAIT_S if best_dbhz < _TIME_DBHZ[1] else _TIME_WAIT_S / 4
        stream = self._streams[first.sat, first.signal]
        left_s = (stream.sample_count or inf) / stream.sample_rate_hz - first.time_s
        timed = is_timed(first, signal_of(first.signal, first.sat))
        return 0.0 if timed or left_s < wait_s + plan.dwell_s else wait_s

    def fall_back(self, time_s: float, links: Mapping[Key, Link], aiding: Aiding) -> bool:
        """After aided sweeps that found nothing at all, doubt the prior and sweep blind once."""
        fruitless, self._fruitless = self._fruitless, False
        if not fruitless or links or aiding.proven or aiding.doubted:
            return False
        aiding.doubted = True
        for sweep in self._sweeps:
            if sweep.cn0_dbhz != self._levels[0]:
                sweep.blind, sweep.due_s = True, time_s
        return True

    def _predictions(
        self,
        sweep: _Sweep,
        keys: list[Key],
        time_s: float,
        known: tuple[Detection, ...],
        aiding: Aiding,
    ) -> tuple[list[Prediction], bool]:
        """The likeliest first, and whether any is aided."""
        level = sweep.cn0_dbhz
        # The cheapest level stays blind until the aiding has proved right, and so tests it.
        testing = level == self._levels[0] and not aiding.proven
        usable = not (sweep.blind or testing) and (aiding.proven or not sweep.aided_only)
        aided = aiding.predict(time_s, keys, searching=True) if usable else {}
        predictions = [prediction for prediction in aided.values() if prediction]
        if sweep.aided_only or (level < _BLIND_FLOOR_DBHZ and (aided or sweep.blind)):
            keys = []
        for key in keys:
            # With a whole constellation's orbits at hand, the rest are not in the sky.
            absent = level < DEFAULT_CN0_DBHZ and len(aided) > len(keys) / 2
            if key not in aided and key not in self._handed_over and not absent:
                blind = blind_prediction(self._settings, sweep.signal, key[0], level, time_s)
                narrow = self._settings.doppler_max is None
                predictions.append(narrowed(blind, known) if narrow else blind)
        return predictions, any(aided.values())

    def _plan(self, prediction: Prediction, cn0_dbhz: float, own: SearchSettings) -> Plan | None:
        limit_s = available_s(self._streams[prediction.sat, prediction.signal], prediction.time_s)
        try:
            return plan_search(prediction, cn0_dbhz, self._oscillator, own, min(limit_s, 600.0))
        except TooShort:
            return None


def _known(links: Mapping[Key, Link], time_s: float) -> tuple[Detection, ...]:
    return tuple(link.as_detection(time_s) for link in links.values() if link.heard)


def _cost_s(planned: list[tuple[Prediction, Plan]]) -> float:
    return total_cost_s([p for p, _ in planned], [plan for _, plan in planned])


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"


def _from_link(source: Link, key: Key, time_s: float) -> Prediction:
    """What a link's own course says of the same satellite's signal ``key``."""
    prediction = source.extrapolate(time_s)
    if key == source.key:
        return prediction
    signal, channel = signal_of(key[1], key[0]), source.channel
    ratio = signal.carrier_hz / channel.signal.carrier_hz
    sent = prediction.transmit_time
    period_ms = len(overlay_ms(signal, key[0], signal.tracked))
    if sent is None and channel.edge_certain and len(channel.overlay) % period_ms == 0:
        # Time modulo the sibling's symbol or secondary code is all that the search needs.
        sent = GpsTime(1) + (channel.replica_at(time_s)[2] - channel.state.edge_ms / 1e3)
    return replace(
        prediction,
        signal=signal.name,
        doppler_hz=ratio * prediction.doppler_hz,
        doppler_sigma_hz=ratio * prediction.doppler_sigma_hz,
        doppler_rate_hzps=ratio * prediction.doppler_rate_hzps,
        doppler_rate_sigma_hzps=ratio * prediction.doppler_rate_sigma_hzps,
        transmit_time=sent,
        delay_sigma_s=prediction.delay_sigma_s + _BAND_DELAY_SIGMA_S,
    )
