"""A path given as Earth-fixed states at GPS times, and interpolated between them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gnssrx.core.constants import EARTH_ROTATION_RADPS
from gnssrx.core.errors import GnssrxError
from gnssrx.core.time import GpsTime
from gnssrx.orbit.geodesy import Floats

_MARGIN_S = 2.0  # of extrapolation: a light time, or a rounded end
_UNEVEN = 4.0  # neighbouring steps that differ by more would amplify the table's rounding
_ROUGHER = 10.0  # a neighbouring step with this much more jerk would ring into this one


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A time that stands twice marks a break, such as a burn, that interpolation does not cross."""

    start: GpsTime
    times_s: Floats  # since start, never falling
    states: Floats  # (n, 6): Earth-fixed position (m) and velocity (m/s)

    def __post_init__(self) -> None:
        if not len(self.times_s) or self.states.shape != (len(self.times_s), 6):
            raise GnssrxError("a trajectory needs a position and a velocity at one time or more")
        if not (np.isfinite(self.states).all() and np.isfinite(self.times_s).all()):
            raise GnssrxError("a trajectory's times and states must be finite numbers")
        if np.any(np.diff(self.times_s) < 0):
            raise GnssrxError("a trajectory's times must not go back: sort its rows")

    @classmethod
    def from_celestial(cls, start: GpsTime, times_s: Floats, states: Floats) -> "Trajectory":
        from gnssrx.orbit.frames import to_ecef

        return cls(start, times_s, to_ecef(start, times_s, states))

    @property
    def span(self) -> tuple[GpsTime, GpsTime]:
        return self.start + float(self.times_s[0]), self.start + float(self.times_s[-1])

    def covers(self, time: GpsTime) -> bool:
        return bool(self.times_s[0] <= time - self.start <= self.times_s[-1])

    def at(self, time: GpsTime, offsets_s: ArrayLike = 0.0) -> Floats:
        """Earth-fixed states at ``offsets_s`` after ``time``: ``(6,)``, or ``(n, 6)``."""
        wanted = (time - self.start) + np.asarray(offsets_s, np.float64)
        times, flat = self.times_s, wanted.ravel()
        if len(outside := flat[(flat < times[0] - _MARGIN_S) | (flat > times[-1] + _MARGIN_S)]):
            first, last, lacking = (
                f"{moment.to_calendar():%Y-%m-%d %H:%M:%S}"
                for moment in (*self.span, self.start + float(outside[0]))
            )
            raise GnssrxError(
                f"the trajectory covers {first} to {last} GPS time, but {lacking} is wanted: "
                "give a longer one or change the time"
            )
        left = np.clip(np.searchsorted(times, flat, "right") - 1, 0, max(len(times) - 2, 0))
        firsts, counts = self._windows(left)
        states = np.empty((len(flat), 6))
        for count in set(counts.tolist()):
            chosen = counts == count
            nodes = firsts[chosen] + np.arange(count)[:, None]
            states[chosen] = _hermite(times[nodes] - flat[chosen], self.states[nodes])
        return states.reshape(*wanted.shape, 6)

    @cached_property
    def _roughness(self) -> Floats:
        """The size of the jerk after each node. A burn or a seam in the table makes it large."""
        values, rates = _unturned(self.times_s, self.states)
        steps_s = np.maximum(np.diff(self.times_s), 1e-9)[:, None]
        jerks = (np.diff(values, axis=0) / steps_s - (rates[1:] + rates[:-1]) / 2) / steps_s**2
        return np.append(np.linalg.norm(jerks, axis=1), 0.0)

    def _windows(self, left: NDArray[np.intp]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The first node and the number of nodes, up to four, about each interval."""
        nodes = np.clip(left + np.arange(-2, 4)[:, None], 0, len(self.times_s) - 1)
        steps = np.diff(self.times_s[nodes], axis=0)
        even = (steps * _UNEVEN > steps[2]) & (steps < steps[2] * _UNEVEN)
        roughness = self._roughness[nodes[:-1]]
        even &= roughness <= _ROUGHER * roughness[2]
        before = even[1].astype(int) + (even[1] & even[0] & ~even[3])
        after = even[3].astype(int) + (even[3] & even[4] & ~even[1])
        return left - before, 1 + (steps[2] > 0) + before + after


def _unturned(times_s: Floats, states: Floats) -> tuple[NDArray[Any], NDArray[Any]]:
    """Positions and velocities as (x + iy, z), on the axes that were Earth-fixed at time 0."""
    turn = np.exp(1j * EARTH_ROTATION_RADPS * times_s)
    flat = states[..., 0] + 1j * states[..., 1]
    flat_rate = states[..., 3] + 1j * states[..., 4] + 1j * EARTH_ROTATION_RADPS * flat
    return (
        np.stack([flat * turn, states[..., 2]], axis=-1),
        np.stack([flat_rate * turn, states[..., 5]], axis=-1),
    )


def _hermite(times_s: Floats, states: Floats) -> Floats:
    """The state at time 0, from nodes on the first axis."""
    values, rates = _unturned(times_s, states)
    nodes = np.repeat(times_s, 2, axis=0)[..., None]
    differences = np.repeat(rates, 2, axis=0)[:-1]
    differences[1::2] = np.diff(values, axis=0) / np.diff(times_s, axis=0)[..., None]
    value, rate = values[0], np.zeros_like(values[0])
    product, product_rate = np.ones_like(nodes[0]), np.zeros_like(nodes[0])
    for order in range(1, len(nodes)):
        product_rate = product - product_rate * nodes[order - 1]
        product = -product * nodes[order - 1]
        value, rate = value + differences[0] * product, rate + differences[0] * product_rate
        differences = np.diff(differences, axis=0) / (nodes[order + 1 :] - nodes[: -order - 1])
    flat, flat_rate = value[:, 0], rate[:, 0] - 1j * EARTH_ROTATION_RADPS * value[:, 0]
    return np.column_stack(
        [flat.real, flat.imag, value[:, 1].real, flat_rate.real, flat_rate.imag, rate[:, 1].real]
    )
