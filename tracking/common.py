"""Strong satellites carry weak ones.

What a strong channel's carrier does beyond its predicted dynamics is the oscillator, which every
channel shares. So the strong go through a span first, and the weak get that phase added to their
replicas.
"""

from collections.abc import Callable, Mapping, Sequence
from math import ceil

import numpy as np
from numpy.typing import NDArray

from gnssrx.core.records import Prediction
from gnssrx.tracking.channel import Channel
from gnssrx.tracking.correlator import COMMON_STEP_S

# Above this a loop follows even a tcxo by itself, and well enough to pass it on.
STRONG_DBHZ = 28.0


class CommonOscillator:
    def __init__(self) -> None:
        self._weights: dict[Channel, float] = {}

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
        if not (strong and weak):
            self._weights = {}
            run(channels)
            return
        before = {c: (*c.replica_at(start_s)[:2], c.state.slips, c.state.logged) for c in strong}
        run([channel for channel in channels if channel not in weak])

        steps = ceil((end_s - start_s) / COMMON_STEP_S) + 2
        times_s = start_s + np.arange(steps) * COMMON_STEP_S
        steady = [c for c in strong if c.state.slips == before[c][2]]
        weights = {channel: 1.0 / len(steady) for channel in steady}
        gain_s, drift = np.zeros(steps), 0.0
        for channel, weight in weights.items():
            phase_cycles, doppler_hz, _, row = before[channel]
            cycles, hz = _unpredicted(
                channel, predictions[channel], phase_cycles, doppler_hz, row, times_s, end_s
            )
            gain_s += weight * cycles / channel.signal.carrier_hz
            drift += weight * hz / channel.signal.carrier_hz

        # A channel's Doppler noise cancels from span to span, except where its weight changes.
        variance = sum(
            (weights.get(c, 0.0) - self._weights.get(c, 0.0)) ** 2
            * min(c.state.p11, 1.0)
            / c.signal.carrier_hz**2
            for c in {**self._weights, **weights}
        )
        self._weights = weights
        for channel in weak:
            carrier_hz = channel.signal.carrier_hz
            channel.state.p11 += variance * carrier_hz**2
            if weights:
                channel.begin_common(start_s, gain_s * carrier_hz)
        run(weak)
        for channel in weak if weights else ():
            channel.end_common(end_s, drift * channel.signal.carrier_hz)


def _unpredicted(
    channel: Channel,
    prediction: Prediction,
    start_cycles: float,
    start_hz: float,
    first_row: int,
    times_s: NDArray[np.float64],
    end_s: float,
) -> tuple[NDArray[np.float64], float]:
    """Phase at ``times_s``, and Doppler at the end, beyond the predicted course from the start."""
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
    left_hz = end_hz - start_hz - span_s * (rate_hzps + span_s * accel_hzps2 / 2)
    return np.interp(times_s - start_s, knots_s, cycles), left_hz
