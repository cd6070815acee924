"""Strong satellites carry weak ones.

What a strong channel's carrier does beyond its predicted dynamics is the oscillator, which every
channel shares. So the strong go through a span first, and the weak get that phase added to their
replicas.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np
from numpy.typing import NDArray

from gnssrx.core.records import Prediction
from gnssrx.tracking.channel import Channel
from gnssrx.tracking.correlator import COMMON_STEP_S

# Above this a loop follows even a tcxo by itself, and well enough to pass it on.
STRONG_DBHZ = 28.0


@dataclass(frozen=True)
class _Witness:
    """What one strong channel saw over a span, beyond its predicted dynamics."""

    cycles: NDArray[np.float64]
    step_hz: float
    end_hz: float  # the Doppler from which the next span counts
    end_hz2: float  # its variance


class CommonOscillator:
    def __init__(self) -> None:
        self._end_s = 0.0
        self._seen: dict[Channel, _Witness] = {}  # in the last span
        self._weights: dict[Channel, dict[Channel, float]] = {}  # by which each weak one went

    def advance(
        self,
        channels: Sequence[Channel],
        predictions: Mapping[Channel, Prediction],
        start_s: float,
        end_s: float,
        run: Callable[[Sequence[Channel]], None],
    ) -> None:
        """Have ``run`` take all ``channels`` through the span, in the order that this needs."""
        strong = [c for c in predictions if c.state.locked and c.cn0_dbhz >= STRONG_DBHZ]
        weak = [c for c in channels if c.cn0_dbhz < STRONG_DBHZ or not c.state.present]
        steps = ceil((end_s - start_s) / COMMON_STEP_S) + 2
        times_s = start_s + np.arange(steps) * COMMON_STEP_S
        if start_s != self._end_s:  # a burn or a gap has come between
            self._seen, self._weights = {}, {}
        last, self._seen, self._end_s = self._seen, {}, end_s
        waiting = weak if strong and weak else channels
        if waiting is weak:
            before = {
                c: (*c.replica_at(start_s)[:2], c.state.slips, c.state.logged) for c in strong
            }
            run([channel for channel in channels if channel not in weak])
            for channel, (cycles, hz, slips, row) in before.items():
                if channel.state.slips == slips:
                    hz = last[channel].end_hz if channel in last else hz
                    self._seen[channel] = _witness(
                        channel, predictions[channel], cycles, hz, row, times_s, end_s
                    )
        # A newcomer first watches for a span, to have a Doppler as good as the others'.
        steady = [channel for channel in self._seen if channel in last]
        weights = dict.fromkeys(steady, 1.0 / max(len(steady), 1))
        for channel in channels:
            self._reweigh(channel, weights if channel in weak else {}, last)
        self._weights = dict.fromkeys(weak, weights)

        gain_s, drift = np.zeros(steps), 0.0
        for channel, weight in weights.items():
            gain_s += weight * self._seen[channel].cycles / channel.signal.carrier_hz
            drift += weight * self._seen[channel].step_hz / channel.signal.carrier_hz
        for channel in weak if weights else ():
            channel.begin_common(start_s, gain_s * channel.signal.carrier_hz)
        run(waiting)
        for channel in weak if weights else ():
            channel.end_common(end_s, drift * channel.signal.carrier_hz)
            for other, weight in weights.items():
                share = (weight * channel.signal.carrier_hz / other.signal.carrier_hz) ** 2
                channel.state.common_cycles2 += share * other.state.p00
                channel.state.common_hz2 += share * self._seen[other].end_hz2

    def _reweigh(
        self, channel: Channel, weights: Mapping[Channel, float], last: Mapping[Channel, _Witness]
    ) -> None:
        """A witness's error of Doppler cancels from span to span, unless its weight changes."""
        s, earlier = channel.state, self._weights.get(channel, {})
        s.common_cycles2 = s.common_hz2 = 0.0
        for other in {**earlier, **weights}:
            change = weights.get(other, 0.0) - earlier.get(other, 0.0)
            s.p11 += (change * s.carrier_hz / other.signal.carrier_hz) ** 2 * last[other].end_hz2


def _witness(
    channel: Channel,
    prediction: Prediction,
    start_cycles: float,
    start_hz: float,
    first_row: int,
    times_s: NDArray[np.float64],
    end_s: float,
) -> _Witness:
    s, start_s = channel.state, times_s[0]
    rows = channel.log[first_row : s.logged]
    rows = rows[(rows["time_s"] > start_s) & (rows["time_s"] < end_s)]
    logged = (
        rows["phase_cycles"] + s.common_cycles + s.common_hz * (rows["time_s"] - s.common_time_s)
    )
    end_cycles, end_hz, _ = channel.replica_at(end_s)
    knots_s = np.concatenate([[start_s], rows["time_s"], [end_s]]) - start_s
    cycles = np.concatenate([[start_cycles], logged, [end_cycles]]) - start_cycles
    accel_hzps2 = prediction.doppler_accel_hzps2
    rate_hzps = prediction.doppler_rate_hzps + accel_hzps2 * (start_s - prediction.time_s)
    cycles -= knots_s * (start_hz + knots_s * (rate_hzps / 2 + knots_s * accel_hzps2 / 6))
    span_s = end_s - start_s
    foreseen_hz = start_hz + span_s * (rate_hzps + span_s * accel_hzps2 / 2)
    # A loop wide enough for a low orbit has a far noisier Doppler than a good oscillator has.
    mean_hz2 = 2 * s.p00 / span_s**2 + s.phase_noise / span_s + s.doppler_noise * span_s / 3
    if mean_hz2 < s.p11:
        end_hz = foreseen_hz + cycles[-1] / span_s
    series = np.interp(times_s - start_s, knots_s, cycles)
    return _Witness(series, end_hz - foreseen_hz, end_hz, min(mean_hz2, s.p11, 1.0))
