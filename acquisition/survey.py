"""Everything that the start of a recording holds, found from strong to weak."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from gnssrx.acquisition.plan import Plan, TooShort, plan_search, total_cost_s
from gnssrx.acquisition.search import ISOLATION_DB, available_s, search
from gnssrx.acquisition.settings import SearchSettings
from gnssrx.acquisition.space import (
    TOP_LEVEL_DBHZ,
    blind_prediction,
    holds,
    levels,
    narrowed,
    wanted,
)
from gnssrx.core.oscillator import OSCILLATORS
from gnssrx.core.records import Detection, Progress
from gnssrx.core.settings import Problem
from gnssrx.core.stream import SampleStream
from gnssrx.signals.catalog import SIGNALS
from gnssrx.signals.signal import Signal


@dataclass(frozen=True)
class Step:
    """One signal at one level, about to be searched."""

    signal: Signal
    cn0_dbhz: float
    satellites: int
    doppler_span_hz: float
    plan: Plan
    cost_s: float  # CPU seconds of the reference machine
    last: bool  # no deeper search of this signal follows


def survey(
    streams: Sequence[SampleStream],
    problem: Problem,
    settings: SearchSettings,
    *,
    threads: int = 1,
    progress: Progress | None = None,
    announce: Callable[[Step], None] | None = None,
) -> list[Detection]:
    """Search without aiding from the first sample; ``announce`` hears of each step beforehand."""
    targets, oscillator = wanted(problem, streams), OSCILLATORS[problem.oscillator]
    ladder = levels(problem.cn0)
    # Satellites that were not asked for must be found too if they can leave ghosts.
    guarded = ladder[-1] < TOP_LEVEL_DBHZ + 6 - ISOLATION_DB
    found: list[Detection] = []
    signals = {signal: next(s for s in streams if holds(s, signal)) for signal, _ in targets}
    if guarded:
        families = {(s.carrier_hz, s.code_chips): stream for s, stream in signals.items()}
        for signal in SIGNALS:
            if stream := families.get((signal.carrier_hz, signal.code_chips)):
                signals.setdefault(signal, stream)
    too_short: dict[Signal, TooShort] = {}
    exhausted: set[Signal] = set()
    for level in ladder:
        for signal, stream in signals.items():
            everyone = guarded and level == ladder[0]
            done = {detection.sat for detection in found if detection.signal == signal.name}
            sats = signal.sats if everyone else [sat for s, sat in targets if s is signal]
            predictions = [
                blind_prediction(problem, signal, sat, level) for sat in sats if sat not in done
            ]
            if not predictions or signal in exhausted or signal in too_short:
                continue
            if problem.doppler_max is None:
                predictions = [narrowed(prediction, found) for prediction in predictions]
            # The levels on the way down serve the last one, which alone takes the overrides.
            own = settings if level == ladder[-1] else SearchSettings(pfa=settings.pfa)
            try:
                plan = plan_search(predictions[0], level, oscillator, own, available_s(stream, 0.0))
            except TooShort as error:
                too_short[signal] = error
                continue
            if plan.reach_dbhz > level and own == settings:
                exhausted.add(signal)
            if announce:
                cost_s = total_cost_s(predictions, [plan] * len(predictions))
                span_hz = 3 * predictions[0].doppler_sigma_hz
                last = level == ladder[-1] or signal in exhausted
                announce(Step(signal, level, len(predictions), span_hz, plan, cost_s, last))
            found += search(
                stream,
                predictions,
                level,
                oscillator,
                own,
                known=found,
                threads=threads,
                progress=progress,
            )
    if too_short and (problem.signal or len(too_short) == len(signals)):
        raise next(iter(too_short.values()))
    order = {(signal.name, sat): index for index, (signal, sat) in enumerate(targets)}
    asked = [detection for detection in found if (detection.signal, detection.sat) in order]
    return sorted(asked, key=lambda detection: order[detection.signal, detection.sat])
