"""A channel whose carrier loop is the user's own Python function."""

from collections.abc import Callable

from gnssrx.core.oscillator import Oscillator
from gnssrx.core.records import Detection
from gnssrx.core.stream import SampleStream
from gnssrx.tracking.channel import Channel
from gnssrx.tracking.loops import propagate
from gnssrx.tracking.settings import TrackingSettings
from gnssrx.tracking.state import SEGMENT_S, segment_span

# Takes one symbol's prompt sum (20 ms of a pilot), whose noise has unit power, and returns the
# replica's Doppler for the next. The replica's phase is continuous.
CarrierLoop = Callable[[complex], float]
# Takes the hand-over and the length of a sum in seconds.
CarrierLoopFactory = Callable[[Detection, float], CarrierLoop]

_NO_GAIN_RADPS = 1e-30


class SteeredChannel(Channel):
    """The code loop and the lock and C/N0 estimators stay ours."""

    def __init__(
        self,
        detection: Detection,
        stream: SampleStream,
        settings: TrackingSettings,
        oscillator: Oscillator,
        factory: CarrierLoopFactory,
    ):
        super().__init__(detection, stream, settings, oscillator)
        self._loop = factory(detection, self.state.coherent_ms * SEGMENT_S)
        self.state.rate_hzps = 0.0

    def steer(self, start_s: float, end_s: float, run: Callable[[float, float], None]) -> None:
        """Have ``run`` advance the channel a sum at a time, and ask the loop after each."""
        s = self.state
        while start_s < end_s:
            s.phase_mode, s.sure_s = True, s.time_s
            s.p00 = s.p01 = s.p02 = s.p11 = s.p12 = s.p22 = 0.0
            left_ms = s.coherent_ms - (s.segment - s.edge_ms) % s.coherent_ms
            last = s.segment + left_ms
            until_s = min(segment_span(self.record)[0] + (left_ms - 0.5) * SEGMENT_S, end_s)
            run(start_s, until_s)
            start_s = until_s
            if s.segment == last:
                propagate(self.record, segment_span(self.record)[0])
                s.doppler_hz = self._loop(complex(*s.previous))

    def _sum_ms(self) -> int:
        return 20 if self.signal.pilot else self.signal.symbol_ms

    def _retune(self) -> None:
        super()._retune()
        s = self.state
        s.pll_radps = s.fll_radps = _NO_GAIN_RADPS
        s.frequency_only = True  # keeps the periodogram and the false-lock test out of it
