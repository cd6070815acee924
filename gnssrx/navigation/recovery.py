"""Keeps a filter on its measurements through clock jumps, burns and unknown forces."""

import math
from collections.abc import Callable
from statistics import median

import numpy as np

from gnssrx.core.constants import SPEED_OF_LIGHT_MPS
from gnssrx.core.time import GpsTime
from gnssrx.navigation.craft import Craft
from gnssrx.navigation.estimate import GATE, Outcome, Rows
from gnssrx.navigation.linearisation import add_correction
from gnssrx.navigation.measurements import Measured
from gnssrx.navigation.observations import CARRIER

PATIENCE = 3  # epochs: too few satellites to vouch for each other must insist this long

_LINEAR_M = 30e3  # a larger error of the clock is taken out before the signals are traced again
_BURNS_MPS = (1e-3, 1e-2, 0.1, 1.0, 10.0, 100.0, 1e3)
_DISPLACEMENTS = ((30.0, 0.01), (1e3, 0.1), (3e4, 1.0), (3e4, 100.0), (1e6, 1e3))  # m and m/s
_CLOCK_JUMPS = (
    (3.0, 0.0),
    (100.0, 0.0),
    (1e4, 0.0),
    (0.0, 0.1),
    (0.0, 10.0),
    (0.0, 1e3),
    (0.0, 1e5),
)
# In `Outcome.cost`, where one outlier costs 25.
_BURN_PRICE, _DISPLACEMENT_PRICE, _CLOCK_PRICE = 30.0, 35.0, 45.0
_SUSPECT_EPOCHS = 10
_MEMORIES = (0.8, 0.98)  # by epoch, of the sums of velocity corrections
_DRIFT_CHI2 = 36.0  # on three degrees of freedom: by chance once in ten million
_NOTABLE_MPS, _QUIET_S = 0.02, 600.0  # smaller burns, and repeats, are not worth a warning


class Recovery:
    def __init__(self, craft: Craft, warn: Callable[[str], None]):
        self._craft, self._warn = craft, warn
        self.troubled = 0  # epochs in a row on which the satellites contradicted the filter
        self.suspects: set[str] = set()  # they keep disagreeing with the others
        self._failures: dict[str, int] = {}
        self._agreed = self._last = craft.filter.time
        self._warned: dict[str, GpsTime] = {}
        self._sums = np.zeros((len(_MEMORIES), 4, 3))
        self._spans_s = [0.0] * len(_MEMORIES)
        self._drift: tuple[float, float] | None = None  # the size and span of what they show

    def centre_clock(self, misfits_m: list[float], reset: bool) -> bool:
        """Follow a jump that the pseudoranges share. True if the clock moved far."""
        if not misfits_m or abs(shift_m := median(misfits_m)) < _LINEAR_M:
            return False
        craft, estimate = self._craft, self._craft.filter.estimate
        clock, motion = craft.clock.states(estimate), craft.body.states(estimate)
        place_m = math.sqrt(estimate.covariance(motion)[:3, :3].trace())
        design = np.eye(1, len(estimate), clock.start)
        if abs(shift_m) > 6.0 * (place_m + math.sqrt(estimate.covariance(clock)[0, 0])) + 1e3:
            reach_m = 1e-4 * abs(shift_m) + 6.0 * place_m + 1e3
            agreeing = sum(abs(misfit_m - shift_m) < reach_m for misfit_m in misfits_m)
            vouched = agreeing > 2 or reset or self.troubled >= PATIENCE
            if not (vouched and 2 * agreeing > len(misfits_m)):
                return False
            estimate.disturb(10.0 * abs(shift_m) * design)
            if not reset:
                self._say(
                    "clock", f"the receiver's clock jumped by {shift_m / SPEED_OF_LIGHT_MPS:.3g} s"
                )
        if abs(shift_m) < _LINEAR_M + 3.0 * place_m:
            return False
        variance = np.array([(3e3 + 1e-4 * abs(shift_m) + 3.0 * place_m) ** 2])
        estimate.accept(estimate.trial(Rows(design, np.array([shift_m]), variance), gate=4 * GATE))
        return True

    def update(self, rows: Measured, may_burn: bool) -> Outcome:
        """Update under the likeliest story: all is well, a burn, divergence or a clock step."""
        craft, estimate = self._craft, self._craft.filter.estimate
        if craft.settings.method == "trajectory-published":  # it has no such safeguards
            estimate.accept(outcome := estimate.trial(rows, gate=1e9))
            return outcome
        outcome, time = estimate.trial(rows), craft.filter.time
        failed, self._drift = self._failed(rows, outcome, True), None
        hinted = self._is_trouble(rows, outcome, failed, True) and (
            len(set(rows.sources) - self.suspects) > 2 or self.troubled >= PATIENCE - 1
        )
        if hinted or outcome.surprising:
            outcome = self._explain(rows, outcome, may_burn)
        before, speed = estimate.root, craft.body.states(estimate).start + 3
        estimate.accept(outcome)
        if rows.sources:
            self.troubled = (
                self.troubled + 1 if self._is_trouble(rows, outcome, failed, False) else 0
            )
            self._agreed = self._agreed if self.troubled else time
            self._blame(rows, self._failed(rows, outcome, False) if failed else failed)
            if outcome.noise is not None:
                self._sums[:], self._spans_s = 0.0, [0.0] * len(_MEMORIES)
            for n, memory in enumerate(_MEMORIES if outcome.noise is None else ()):
                self._spans_s[n] = memory * self._spans_s[n] + abs(time - self._last)
                chi2 = add_correction(
                    before, estimate.root, outcome.step, speed, memory, self._sums[n]
                )
                if chi2 > _DRIFT_CHI2 and self._drift is None:
                    self._drift = 3.0 * math.hypot(*self._sums[n, 3]), max(self._spans_s[n], 1.0)
        self._last = time
        return outcome

    def loosen(self) -> None:
        """Corrections that keep pointing one way show a force too small to fail the gate."""
        if self._drift is not None:
            estimate = self._craft.filter.estimate
            estimate.disturb(self._craft.body.manoeuvre(estimate, *self._drift))
            self._sums[:], self._spans_s = 0.0, [0.0] * len(_MEMORIES)

    def _failed(self, rows: Measured, outcome: Outcome, carriers: bool) -> set[str]:
        left_out = (~outcome.used).nonzero()[0].tolist()
        return {rows.sources[n] for n in left_out if carriers or rows.kinds[n] != CARRIER}

    def _is_trouble(self, rows: Measured, outcome: Outcome, at_first: set[str], hint: bool) -> bool:
        """A hint is any two satellites, even their carriers; else it takes a third of them."""
        if not at_first or not (failed := self._failed(rows, outcome, hint) - self.suspects):
            return False
        count = len(set(rows.sources) - self.suspects)
        return len(failed) >= min(count, 2 if hint or count < 6 else count / 3)

    def _explain(self, rows: Measured, outcome: Outcome, may_burn: bool) -> Outcome:
        craft, estimate = self._craft, self._craft.filter.estimate
        span_s = max(abs(craft.filter.time - self._agreed), 0.01)
        stories = [
            (_BURN_PRICE, "burn", craft.body.manoeuvre(estimate, sigma_mps, span_s))
            for sigma_mps in (_BURNS_MPS if may_burn else ())
        ]
        for sigmas in _DISPLACEMENTS if may_burn else ():
            noise = np.zeros((6, len(estimate)))
            noise[:, craft.body.states(estimate)] = np.diag(np.repeat(sigmas, 3))
            stories.append((_DISPLACEMENT_PRICE, "displacement", noise))
        for offset_m, drift_mps in _CLOCK_JUMPS:
            noise = np.zeros((2, len(estimate)))
            spread = [[offset_m + drift_mps * span_s, 0.0], [0.0, drift_mps]]
            noise[:, craft.clock.states(estimate)] = spread
            stories.append((_CLOCK_PRICE, "clock", noise))
        cost, cause = outcome.cost, ""
        for price, name, noise in stories:
            if (other := estimate.trial(rows, noise)).cost + price < cost:
                cost, cause, outcome = other.cost + price, name, other
        size_mps = math.hypot(*outcome.step[craft.body.states(estimate)][3:])
        if cause == "burn" and size_mps > _NOTABLE_MPS:
            self._say(cause, f"the velocity changed unannounced, by {size_mps:.2g} m/s at first")
        elif cause == "displacement":
            size_m = math.hypot(*outcome.step[craft.body.states(estimate)][:3])
            self._say(cause, f"the filter had diverged by about {size_m:.3g} m, and has recovered")
        elif cause == "clock":
            self._say(cause, "the receiver's clock is less steady, or further off, than was stated")
        return outcome

    def _blame(self, rows: Measured, failed: set[str]) -> None:
        if not failed and not self._failures:
            return
        for sat in dict.fromkeys(rows.sources):
            if sat not in failed:
                self._failures.pop(sat, None)
                self.suspects.discard(sat)
            elif not self.troubled and len(set(rows.sources) - failed) > 2:
                self._failures[sat] = self._failures.get(sat, 0) + 1
                if self._failures[sat] == _SUSPECT_EPOCHS:
                    self.suspects.add(sat)
                    self._warn(
                        f"{sat} disagrees with the other satellites and is left out: its ephemeris "
                        "may be wrong"
                    )

    def _say(self, cause: str, text: str) -> None:
        time = self._craft.filter.time
        if cause not in self._warned or abs(time - self._warned[cause]) >= _QUIET_S:
            self._warn(f"{text}, at {time.to_calendar():%Y-%m-%d %H:%M:%S} GPS time")
        self._warned[cause] = time
