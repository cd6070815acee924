"""Finds and takes out a front end's tuning error.

A synthesiser lands some hertz, or hundreds, from the frequency asked for. That looks like Doppler,
but the codes do not share it: on every satellite they leave the carrier at the same rate.
"""

from collections.abc import Sequence
from math import hypot, sqrt
from statistics import median

import numpy as np

from gnssrx.core.constants import SPEED_OF_LIGHT_MPS
from gnssrx.core.stream import Counts, Gap, Samples, SampleStream
from gnssrx.tracking.channel import Channel

_QUORUM = 4  # fewer satellites may all be setting through the ionosphere
_IONOSPHERE_MPS, _LIMB_MPS = 0.05, 0.5  # 1σ of its divergence on one of many, and on one of few
_FIRST_SIGMAS, _LATER_SIGMAS = 5.0, 2.0


class TunedStream(SampleStream):
    """Another stream's samples, with a centre frequency that `calibrate` may correct."""

    def __init__(self, source: SampleStream):
        self._source = source
        self.sample_rate_hz, self.bandwidth_hz = source.sample_rate_hz, source.bandwidth_hz
        self.center_frequency_hz = source.center_frequency_hz
        self.live, self.history_samples = source.live, source.history_samples

    @property
    def sample_count(self) -> int | None:  # type: ignore[override]
        return self._source.sample_count

    @property
    def error_hz(self) -> float:
        """The true IF less the stated one."""
        return self._source.center_frequency_hz - self.center_frequency_hz

    def read(self, start: int, count: int) -> Samples:
        return self._source.read(start, count)

    def read_counts(self, start: int, count: int, gain: np.float32) -> Counts:
        return self._source.read_counts(start, count, gain)

    def gaps(self, start: int, count: int) -> list[Gap]:
        return self._source.gaps(start, count)

    def calibrate(self, channels: Sequence[Channel], time_s: float) -> bool:
        """Move the stream and its ``channels`` by what the strong ones show. True if it did."""
        states = [c.state for c in channels if c.state.locked and c.state.code_drift_variance]
        if not states:
            return False
        drifts_mps = [s.code_drift * SPEED_OF_LIGHT_MPS for s in states]
        drift_mps = median(drifts_mps)
        noise_mps = sqrt(median(s.code_drift_variance for s in states)) * SPEED_OF_LIGHT_MPS
        scatter_mps = 1.5 * median(abs(own - drift_mps) for own in drifts_mps)
        floor_mps = _IONOSPHERE_MPS if len(states) >= _QUORUM else _LIMB_MPS
        sigma_mps = 1.25 * hypot(max(noise_mps, scatter_mps), floor_mps) / sqrt(len(states))
        if abs(drift_mps) < sigma_mps * (_LATER_SIGMAS if self.error_hz else _FIRST_SIGMAS):
            return False
        step_hz = -drift_mps / SPEED_OF_LIGHT_MPS * states[0].carrier_hz
        self.center_frequency_hz -= step_hz
        for channel in channels:
            channel.move_if(time_s, step_hz)
        return True
