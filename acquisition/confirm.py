"""The second stage: a candidate is correlated again without the grid's losses, and judged."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gnssrx.acquisition.budget import CONFIRM_BINS, RATE_STEP
from gnssrx.acquisition.correlators import Correlators
from gnssrx.acquisition.course import Chunk, Course, whole_periods
from gnssrx.acquisition.grid import Grid
from gnssrx.acquisition.grid_kernels import combine, fill_phasors
from gnssrx.acquisition.refine import Fit, Sums, refine
from gnssrx.acquisition.schemes import frame, known_signs, window_terms
from gnssrx.acquisition.statistics import normal_quantile, significance
from gnssrx.core.oscillator import Oscillator
from gnssrx.core.records import Detection
from gnssrx.core.simd import LANES
from gnssrx.core.stream import SampleStream

_LEAST_SHARE = 0.03  # of a code period at the window's end that is worth keeping


@dataclass(frozen=True)
class Verdict:
    """A candidate that passed."""

    sigmas: float  # how rare it would be in noise
    detection: Detection
    course: Course  # period 0 starts on the likeliest bit edge


def held_bytes(grid: Grid, stream: SampleStream) -> int:
    """What one confirmation holds while the window is read."""
    period_s = grid.course.period_s
    return int(8 * LANES * grid.plan.dwell_s / period_s + 48 * period_s * stream.sample_rate_hz)


def _around(reach: float, step: float) -> NDArray[np.floating]:
    count = max(0, math.ceil(reach / step - 0.5))
    return step * np.arange(-count, count + 1)


class Confirmation:
    """Correlates each code period of the window along one candidate's course."""

    def __init__(self, stream: SampleStream, grid: Grid, course: Course) -> None:
        self.grid, self._course, signal = grid, course, grid.signal
        # On a subcarrier the lags reach the main peak from either side peak.
        self._lags = 15 if signal.subcarrier_halves > 1 else 9
        waveform = signal.waveform(grid.prediction.sat, signal.tracked)
        self._correlators = Correlators(stream, waveform, course, self._lags)
        self._span = course.periods_at(0.0), course.periods_at(grid.plan.dwell_s)
        self._first = self._next = math.floor(self._span[0] + _LEAST_SHARE)
        self._stop = math.ceil(self._span[1] - _LEAST_SHARE)
        self._sums = np.zeros((self._stop - self._first, 2, LANES), np.float32)

    def feed(self, chunk: Chunk) -> None:
        stop = whole_periods(self._course, chunk, self._stop)
        if stop > self._next:
            out = self._sums[self._next - self._first : stop - self._first]
            self._correlators.correlate(chunk.samples, chunk.first, self._course, self._next, out)
            self._next = stop

    def judge(self, autocorrelation: NDArray, oscillator: Oscillator) -> Verdict | None:
        """None if the candidate stays under the threshold."""
        noise, own_share = self._correlators.noise(autocorrelation, self._course)
        if not noise > 0:  # the samples are all zero
            return None
        sums = self._prepare(noise)
        sigmas, fit = self._best_cell(sums)
        if sigmas < normal_quantile(self.grid.plan.confirm_tail):
            return None
        spacing_s = self._correlators.spacing_s
        found = refine(sums, fit, self.grid, self._course, spacing_s, own_share, oscillator)
        return Verdict(sigmas, *found)

    def _prepare(self, noise: float) -> Sums:
        """Scale to unit noise, take off the known signs, and pad to whole windows."""
        grid, length = self.grid, self.grid.plan.confirm_periods
        periods = np.arange(self._first, self._stop)
        shares = np.minimum(periods + 1, self._span[1]) - np.maximum(periods, self._span[0])
        factors = np.full(len(periods), noise**-0.5, np.float32)
        if grid.first_period is None:
            pattern, edges, before = frame(grid.signal, grid.prediction.sat), length, length - 1
            after = before
        else:
            number, wiped = grid.first_period + self._first, grid.plan.scheme.method == "wiped"
            signs = known_signs(grid.prediction, grid.signal, number, len(periods), wiped)
            factors, shares = factors * signs, shares * np.abs(signs)
            pattern, edges, before = np.ones(length, np.int8), 1, 0 if wiped else number % length
            after = -(before + len(periods)) % length
        values = np.zeros((before + len(periods) + after, 2, LANES), np.float32)
        np.multiply(self._sums, factors[:, None, None], values[before : before + len(periods)])
        shares = np.concatenate([np.zeros(before), shares, np.zeros(after)])
        times_s = self._course.time_of(self._first - before + 0.5 + np.arange(len(values)))
        return Sums(values, shares, times_s, self._first - before, pattern, edges, self._lags)

    def _best_cell(self, sums: Sums) -> tuple[float, Fit]:
        plan, period_s = self.grid.plan, self._course.period_s
        length, middle_s = len(sums.pattern), plan.dwell_s / 2
        step_hz = 1.0 / (CONFIRM_BINS * min(length * period_s, plan.dwell_s))
        span_hzps = 3 * self.grid.prediction.doppler_rate_sigma_hzps
        rate_step = RATE_STEP * step_hz / plan.dwell_s
        rates = _around(min(span_hzps, plan.rate_step_hzps), rate_step)
        rates = rates[
            np.abs(rates + self._course.rate_hzps - self.grid.course.rate_hzps)
            <= span_hzps + rate_step / 2
        ]
        reach_hz = min(plan.doppler_step_hz, 6 * self.grid.prediction.doppler_sigma_hz + step_hz)
        offsets = _around(reach_hz + span_hzps * abs(middle_s - self.grid.middle_s), step_hz)

        running = np.concatenate([[0.0], np.cumsum(sums.shares)])
        weights = running[length:] - running[:-length]
        used = weights > _LEAST_SHARE / 2
        scales = (used / np.maximum(weights, 1e-9)).astype(np.float32)
        counts = np.bincount(np.flatnonzero(used) % length, minlength=length)[: sums.edges]
        terms = window_terms(sums.pattern)
        cells = sums.values.reshape(-1, 2, 2, LANES // 2).swapaxes(1, 2).reshape(-1, 2 * LANES)
        phasors = np.empty((len(offsets), len(sums.values), 2), np.float32)
        powers = np.empty((len(offsets), sums.edges, LANES), np.float32)
        best = (-math.inf, Fit(middle_s, 0.0, 0.0, 0, 0))
        for rate in rates.tolist() or [0.0]:
            turns = (offsets + rate * (sums.times_s[0] - middle_s)) * period_s
            fill_phasors(turns, np.full_like(turns, rate * period_s**2 / 2), phasors)
            combine(cells, phasors, *terms, scales, length, powers)
            tops = powers.max(axis=0).max(axis=1).astype(float)
            sigmas = significance(tops, np.maximum(counts, 1))
            edge = int(np.argmax(sigmas))
            if sigmas[edge] > best[0]:
                row, lag = divmod(int(np.argmax(powers[:, edge])), LANES)
                fit = replace(best[1], offset_hz=offsets[row], rate_hzps=rate, edge=edge, lag=lag)
                best = (float(sigmas[edge]), fit)
        return best
