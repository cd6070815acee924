from dataclasses import replace

import numpy as np
import pytest
from flights import Flight

from gnssrx.core.constants import SPEED_OF_LIGHT_MPS
from gnssrx.navigation.fix import has_velocity, solve_fix

CLEAN = {"code_m": 1e-3, "dll_hz": 0.0, "pll_hz": 1e-9}


@pytest.fixture(scope="module")
def low():
    return Flight("leo", 30)


@pytest.fixture(scope="module")
def moon():
    return Flight("moon-strong", 45, 0.25, observables={"code_m": 2.0})


@pytest.mark.parametrize("name", ["ground", "leo", "geo", "moon-strong"])
def test_noiseless_signals_give_the_truth_with_a_clock_that_is_far_off(name):
    clock = {"oscillator": "perfect", "offset_s": -3.3, "ppm": 150.0}
    errors = {"orbit_m": (0, 0, 0), "clock_m": 0, "vtec_tecu": 0}
    link = {"cn0_dbhz": 45.0}
    flight = Flight(
        name, 10, observables=CLEAN, clock=clock, errors=errors, link=link, signal="L1CA"
    )
    fix = solve_fix(flight.epochs()[0], flight.navigation)
    error = flight.errors([fix])[0]
    assert np.linalg.norm(error[:3]) < 0.03 * fix.gdop
    assert np.linalg.norm(error[3:]) < 3e-3 * fix.gdop
    assert fix.clock_m == pytest.approx(flight.clock_m[0], abs=0.03 * fix.gdop)
    assert fix.time - flight.start == pytest.approx(flight.true_s[0], abs=1e-6)


def test_errors_at_the_moon_match_the_dop_and_the_covariance(moon):
    fixes = [solve_fix(epoch, moon.navigation) for epoch in moon.epochs()]
    rms_m = np.sqrt(np.mean(moon.misses_m(fixes) ** 2))
    assert fixes[0].pdop > 100
    assert rms_m == pytest.approx(2.0 * fixes[0].pdop, rel=0.2)
    assert rms_m == pytest.approx(fixes[0].sigma_pos_m, rel=0.35)


def test_four_satellites_at_the_moon_never_give_the_mirror_root(moon):
    epoch, random, fixes = moon.epochs()[0], np.random.default_rng(1), []
    for _ in range(40):
        four = replace(epoch, rows=random.choice(epoch.rows, 4, replace=False))
        fixes += filter(None, [solve_fix(four, moon.navigation)])
    assert len(fixes) >= 36
    assert np.all(moon.misses_m(fixes) < 5 * np.array([fix.sigma_pos_m for fix in fixes]))


@pytest.mark.parametrize("error_m", [60.0, 3e5, -6e6, 6 * SPEED_OF_LIGHT_MPS])
@pytest.mark.parametrize("where", ["low", "moon"])
def test_one_wrong_pseudorange_is_left_out(request, where, error_m):
    flight = request.getfixturevalue(where)
    epoch = flight.epochs()[0]
    epoch.rows["pseudorange_m"][2] += error_m
    epoch.rows["doppler_hz"][4] += 25.0
    fix = solve_fix(epoch, flight.navigation)
    assert fix.satellites == len(epoch.rows) - 1
    assert flight.inside([fix])
    assert np.linalg.norm(flight.errors([fix])[0, 3:]) < 0.1 * fix.gdop


def test_too_few_or_contradictory_satellites_give_nothing(low):
    epoch = low.epochs()[0]
    assert solve_fix(replace(epoch, rows=epoch.rows[:3]), low.navigation) is None
    assert solve_fix(replace(epoch, rows=epoch.rows[:0]), low.navigation) is None
    assert solve_fix(replace(epoch, time=None), low.navigation) is None
    assert solve_fix(replace(epoch, time=epoch.time + 1e6), low.navigation) is None
    epoch.rows["pseudorange_m"][0] += 3e4
    assert solve_fix(replace(epoch, rows=epoch.rows[:5]), low.navigation) is None


def test_without_doppler_the_velocity_comes_from_the_last_fix(low):
    first, second = low.epochs()[:2]
    first.rows["doppler_hz"] = second.rows["doppler_hz"] = np.nan
    previous = solve_fix(first, low.navigation)
    fix = solve_fix(second, low.navigation, previous=previous)
    assert not has_velocity(previous)
    assert np.linalg.norm(low.errors([fix])[0, 3:]) < 0.3


@pytest.mark.parametrize("offset_s", [2e-8, 1e-5])
def test_a_bias_between_systems_is_solved_for(offset_s):
    errors = {"system_offset_s": {"galileo": offset_s}}
    flight = Flight("leo", 10, signal=["L1CA", "L5", "E1", "E5A"], errors=errors)
    fix = solve_fix(flight.epochs()[0], flight.navigation)
    assert fix.satellites == len(set(flight.epochs()[0].rows["sat"]))
    assert flight.misses_m([fix])[0] < 1.5


def test_two_bands_remove_the_ionosphere_in_low_orbit():
    flight = Flight("leo", 10, signal=["L1CA", "L5"], errors={"vtec_tecu": 100}, observables=CLEAN)
    epoch = flight.epochs()[0]
    alone = replace(epoch, rows=epoch.rows[epoch.rows["signal"] == "L1CA"])
    both_m, alone_m = flight.misses_m(
        [solve_fix(e, flight.navigation, ionosphere_sigma_m=10.0) for e in (epoch, alone)]
    )
    assert both_m < 0.2 * alone_m
