"""The measurement model of one receiver's ranges.

Each epoch, `take`, then `look` until the clock is right, then `rows` and `review`. Only `review`
removes states, so several models can share one update.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gnssrx.core.constants import SPEED_OF_LIGHT_MPS
from gnssrx.core.records import Epoch
from gnssrx.navigation import ranging
from gnssrx.navigation.craft import Craft
from gnssrx.navigation.ephemerides import Ephemerides
from gnssrx.navigation.estimate import Outcome, Rows
from gnssrx.navigation.observations import CARRIER, CODE, RATE, bias_group, observe
from gnssrx.orbit.geodesy import Floats

_AIR_TOP_M = 100e3  # a ray below this is bent by the neutral atmosphere
_GROUP_SIGMA_M, _GROUP_WALK_M2PS = 300.0, 1e-7
_AMBIGUITY_SIGMA_M, _AMBIGUITY_WALK_M2PS = 1e5, 1e-6  # wind-up and the antennas' phase patterns
_IONOSPHERE_CORRELATION_S = 900.0
_IONOSPHERE_RATE_PS = 0.005  # of the delay's σ
_NEGLIGIBLE_M = 0.02
_MEMORY_S = 7200.0  # for the range error of a satellite that has set
_STEP_SHARE = 0.3  # of its σ, by which that error steps at a new ephemeris
_SHARED_CODE = 4.0  # on the variance of a code that a GRAPHIC row holds too
_SCALE_ROWS = 200.0  # the noise level follows this many residuals
_SCALE_LIMITS = (0.25, 1e4)  # the lower one is 1 where the receiver states its σ
_WILD = 15.0  # σ: an outlier that says nothing of the noise level


@dataclass(frozen=True)
class Measured(Rows):
    kinds: NDArray[np.intp]  # CODE, CARRIER or RATE
    sources: tuple[str, ...]  # the satellite of each row


class Ranges:
    """Pseudorange, Doppler and carrier, with the biases that they need.

    A ray through the ionosphere is used ionosphere-free if there are two bands. With one it is
    masked from above; from within, the code gets a delay state and the carrier goes into GRAPHIC.
    """

    def __init__(self, craft: Craft, ephemerides: Ephemerides):
        self._craft, self._ephemerides = craft, ephemerides
        self._reference: str | None = None  # the group that defines the clock
        self._groups: list[str] = []
        self._expiry: dict[Hashable, int] = {}  # of states that come and go, in GPS seconds
        self._issues: dict[str, int | None] = {}
        self._arcs: dict[Hashable, int] = {}  # how often each carrier has slipped
        self._ambiguities: list[tuple[Hashable, ...] | None] = []  # by row
        self.scales = np.ones(3)  # on the variances of each kind

    def take(self, epoch: Epoch) -> None:
        self._seen = observe(epoch.rows)

    def look(self) -> Floats:
        """Trace the signals from the present estimate; returns the pseudoranges' misfits."""
        craft, seen = self._craft, self._seen
        time, estimate = craft.filter.time, craft.filter.estimate
        self._sky = sky = self._ephemerides.at(seen.keys, time)
        self._antenna = craft.antenna()
        self.paths = ranging.trace(
            sky.states, 0.0, self._antenna, craft.late_s(), sky.klobuchar, 0.0
        )
        clock_m = estimate.mean[craft.clock.states(estimate).start]
        misfit_m = seen.values[CODE] - self.paths[:, ranging.RANGE] - clock_m
        return misfit_m[misfit_m == misfit_m]

    def rows(self) -> Measured:
        seen, estimate = self._seen, self._craft.filter.estimate
        exposure_m = self._craft.settings.ionosphere_sigma_m * seen.gamma
        exposure_m *= self.paths[:, ranging.EXPOSURE]
        mixes, columns = self._choose(exposure_m)
        design, misfit, variance = self._signal_rows(columns, exposure_m)
        one, a, other, b, inflation = np.array(mixes).reshape(-1, 5).T
        one, other = one.astype(np.intp), other.astype(np.intp)
        design = a[:, None] * design[one] + b[:, None] * design[other]
        misfit = a * misfit[one] + b * misfit[other]
        variance = inflation * (a * a * variance[one] + b * b * variance[other])
        rows, states = [], []
        for row, key in enumerate(self._ambiguities):
            if key is not None:
                if (at := estimate.index.get(key)) is None:
                    at = estimate.add(
                        key, misfit[row], _AMBIGUITY_SIGMA_M, math.inf, _AMBIGUITY_WALK_M2PS
                    )
                self._expiry[key] = self._craft.filter.time.seconds
                rows.append(row)
                states.append(at)
        full = np.zeros((len(misfit), len(estimate)))
        full[:, : design.shape[1] - 1] = design[:, :-1]
        full[rows, states] = 1.0
        misfit[rows] -= estimate.mean[states]
        kinds, self._signals = np.divmod(one, max(len(seen.keys), 1))
        return Measured(
            full, misfit, variance, kinds, tuple(seen.keys[n][0] for n in self._signals)
        )

    def geometry(self, rows: Measured, used: NDArray[np.bool_]) -> tuple[int, tuple[float, float]]:
        """How many satellites were used, and their DOP."""
        signals = {
            sat: n for sat, n, ok in zip(rows.sources, self._signals, used, strict=True) if ok
        }
        return len(signals), ranging.dilution(self.paths[list(signals.values()), ranging.TOWARDS])

    def review(self, rows: Measured, outcome: Outcome) -> None:
        """Learn the noise level, and drop the states of slipped carriers and set satellites."""
        squares, share = outcome.residual**2 / outcome.spread, outcome.spread / rows.variance
        share = np.minimum(share, 1.0) * (squares < _WILD**2)
        found, expected = (np.bincount(rows.kinds, part, 3) for part in (squares * share, share))
        for kind in (CODE, RATE):
            scale = self.scales[kind] * (_SCALE_ROWS + found[kind]) / (_SCALE_ROWS + expected[kind])
            least = _SCALE_LIMITS[0] if self._seen.assumed[kind].all() else 1.0
            self.scales[kind] = min(max(scale, least), _SCALE_LIMITS[1])
        live = {key for key, ok in zip(self._ambiguities, outcome.used.tolist(), strict=True) if ok}
        now_s = self._craft.filter.time.seconds
        gone = {
            key
            for key, until_s in self._expiry.items()
            if until_s < now_s or (key[1] == "ambiguity" and key not in live)  # type: ignore[index]
        }
        for key in gone:
            del self._expiry[key]
        estimate = self._craft.filter.estimate
        estimate.remove(gone & estimate.index.keys())

    def biases(self) -> dict[str, tuple[float, float]]:
        """Each group's bias and its σ, in metres."""
        estimate = self._craft.filter.estimate
        known = {} if self._reference is None else {self._reference: (0.0, 0.0)}
        for group in self._groups:
            at = estimate.index[self._craft.name, "group", group]
            known[group] = estimate.mean[at], math.hypot(*estimate.root[at:, at])
        return known

    def _choose(self, exposure_m: Floats) -> tuple[list[tuple[float, ...]], NDArray[np.intp]]:
        """Each row as a mix of two of `_signal_rows`, and each signal's three bias states."""
        seen, settings, count = self._seen, self._craft.settings, len(self._seen.keys)
        keys, gamma, slipped = seen.keys, seen.gamma.tolist(), seen.slipped.tolist()
        coded, phased, rated = (seen.values == seen.values).tolist()
        lowest_m = (self.paths[:, ranging.LOWEST] + 0.0 * self.paths[:, ranging.RANGE]).tolist()
        height_m = ranging.height_m(self._antenna)
        carriers = settings.carrier and settings.method in ("range", "trajectory")
        columns, mixes = np.full((count, 3), -1), []
        self._ambiguities = []

        def add(
            one: int, a: float, other: int, b: float, inflation: float = 1.0, arc: str = ""
        ) -> None:
            mixes.append((one, a, other, b, inflation))
            name = keys[one % count][0], arc
            if arc and (slipped[one % count] or slipped[other % count]):
                self._arcs[name] = self._arcs.get(name, 0) + 1
            key = self._craft.name, "ambiguity", *name, self._arcs.get(name, 0)
            self._ambiguities.append(key if arc else None)

        paired_sat = ""
        for n, (sat, signal) in enumerate(keys):
            if sat == paired_sat or not lowest_m[n] > min(_AIR_TOP_M, height_m - 1.0):
                continue
            inside, m = lowest_m[n] < settings.ionosphere_mask_m, min(n + 1, count - 1)
            group, carrier, rate = bias_group(keys[n]), CARRIER * count + n, RATE * count + n
            paired = keys[m][0] == sat and gamma[m] > 1.3 * gamma[n] and coded[n] and coded[m]
            if inside and paired and exposure_m[n] > 0.0 and lowest_m[m] == lowest_m[m]:
                paired_sat, group = sat, f"{group}+{keys[m][1]}"
                a = gamma[m] / (gamma[m] - gamma[n])
                columns[n, :2] = columns[m, :2] = self._range_error(n, 0.0), self._group(group)
                add(n, a, m, 1.0 - a)
                if carriers and phased[n] and phased[m]:
                    add(carrier, a, carrier + 1, 1.0 - a, arc=group)
            elif inside and height_m > settings.ionosphere_mask_m:
                continue
            elif coded[n]:
                delay_m = gamma[n] * self._sky.delay_sigma_m[n]
                ionosphere = self._ionosphere(sat) if exposure_m[n] > _NEGLIGIBLE_M else -1
                columns[n] = self._range_error(n, delay_m), self._group(group), ionosphere
                graphic = carriers and phased[n] and inside and exposure_m[n] > 0.0
                add(n, 1.0, n, 0.0, _SHARED_CODE if graphic else 1.0)
                if graphic:
                    add(carrier, 0.5, n, 0.5, arc=f"{signal} GRAPHIC")
                elif carriers and phased[n]:
                    add(carrier, 1.0, carrier, 0.0, arc=signal)
            if rated[n]:
                add(rate, 1.0, rate, 0.0)
        return mixes, columns

    def _signal_rows(
        self, columns: NDArray[np.intp], exposure_m: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Code, carrier and rate of every signal. The last column stands for no state."""
        craft, seen, paths = self._craft, self._seen, self.paths
        estimate, count, transform = craft.filter.estimate, len(paths), craft.transform()
        motion, clock = craft.body.states(estimate), craft.clock.states(estimate).start
        design, signals = np.zeros((3, count, len(estimate) + 1)), np.arange(count)
        design[:RATE, signals[:, None], columns[:, :2]] = 1.0
        design[CODE, signals, columns[:, 2]] = exposure_m
        design[CARRIER, signals, columns[:, 2]] = -exposure_m
        design[RATE, :, craft.clock.jitter(estimate)] = 1.0
        model = design[..., :-1] @ estimate.mean
        clock_m, drift_mps = estimate.mean[clock : clock + 2].tolist()
        model[:RATE] += paths[:, ranging.RANGE] + clock_m
        model[RATE] += paths[:, ranging.RATE] * (1.0 - drift_mps / SPEED_OF_LIGHT_MPS) + drift_mps

        towards = paths[:, ranging.TOWARDS]
        design[:RATE, :, motion] = by_motion = -towards @ transform[:3]
        design[RATE, :, motion] = (
            paths[:, ranging.RATE_BY_POSITION] @ transform[:3] - towards @ transform[3:]
        )
        # An error of the clock is also one of the instant at which the signals were measured.
        design[:RATE, :, clock] = design[RATE, :, clock + 1] = (
            1.0 - paths[:, ranging.RATE] / SPEED_OF_LIGHT_MPS
        )
        design[RATE, :, clock] = paths[:, ranging.ACCELERATION] / -SPEED_OF_LIGHT_MPS

        variance = seen.variances * self.scales[:, None]
        variance[RATE] += (_IONOSPHERE_RATE_PS * exposure_m) ** 2 + 0.01 * self._sky.walk_m2ps
        spread = estimate.covariance(motion)
        clock_s2 = 0.0  # pseudoranges have set the time already
        if np.isnan(seen.values[CODE]).all():
            clock_s2 = estimate.covariance(slice(clock, clock + 1))[0, 0] / SPEED_OF_LIGHT_MPS**2
        if spread[:3, :3].trace() > 100.0**2 or clock_s2:
            across_m2 = spread[:3, :3].trace() - ((by_motion @ spread) * by_motion).sum(1)
            range_m2, rate_m2ps2 = ranging.curvature(
                paths, across_m2, spread[3:, 3:].trace(), clock_s2
            )
            variance[:RATE] += range_m2
            variance[RATE] += rate_m2ps2
        return (
            design.reshape(3 * count, len(estimate) + 1),
            (seen.values - model).ravel(),
            variance.ravel(),
        )

    def _range_error(self, n: int, delay_sigma_m: float) -> int:
        """The error of a satellite's orbit and clock along the ray. Receivers share it."""
        sat, sky, filter = self._seen.keys[n][0], self._sky, self._craft.filter
        key, estimate = ("", "range error", sat), filter.estimate
        if not (sigma_m := math.hypot(sky.sigma_m[n], delay_sigma_m)):
            return -1
        at, walk_m2ps = estimate.index.get(key), max(sky.walk_m2ps[n], 1e-12)
        if at is None:
            at = estimate.add(key, 0.0, sigma_m, 2.0 * sigma_m**2 / walk_m2ps)
        elif self._issues.get(sat, sky.issues[n]) != sky.issues[n]:
            estimate.density[at] = walk_m2ps
            estimate.disturb(_STEP_SHARE * sigma_m * np.eye(1, at + 1, at))
        self._issues[sat], self._expiry[key] = sky.issues[n], filter.time.seconds + int(_MEMORY_S)
        return at

    def _group(self, group: str) -> int:
        self._reference = self._reference or group
        if group == self._reference:
            return -1
        key, estimate = (self._craft.name, "group", group), self._craft.filter.estimate
        if key not in estimate.index:
            estimate.add(key, 0.0, _GROUP_SIGMA_M, math.inf, _GROUP_WALK_M2PS)
            self._groups.append(group)
        return estimate.index[key]

    def _ionosphere(self, sat: str) -> int:
        """The delay along one ray, in units of its σ."""
        key, filter = (self._craft.name, "ionosphere", sat), self._craft.filter
        self._expiry[key] = filter.time.seconds + 120
        at = filter.estimate.index.get(key)
        return filter.estimate.add(key, 0.0, 1.0, _IONOSPHERE_CORRELATION_S) if at is None else at
