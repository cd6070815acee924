"""Antenna models and the link budget against published patterns and flight measurements."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gnssrx.core.errors import GnssrxError
from gnssrx.orbit.antenna import beam_pattern, read_pattern, transmit_pattern
from gnssrx.orbit.link import (
    AntennaSettings,
    LinkBudget,
    LinkSettings,
    Site,
    boresight,
    unit,
    yaw_azimuth_deg,
)
from gnssrx.simulation.scenario import load_scenario

SUN_M = np.array([[0.0, 1.5e11, 0.0]])
SAT_M = np.array([[26_560e3, 0.0, 0.0]])


def site(*pos_m, **more):
    pos_m = np.array([pos_m], float)
    return Site(pos_m, -unit(pos_m), SUN_M, **more)


@pytest.mark.parametrize(
    ("model", "name"),
    [("iia", "GPSIIA_L1MEAN.txt"), ("iir", "SVN45-L1.txt"), ("iir-m", "SVN52-L1.txt")],
)
def test_built_in_patterns_follow_czopek_and_lockheed_martin(data, model, name):
    published = read_pattern(data / "antenna" / name)
    gains_dbi = published.gains_dbi[:, 0]
    errors_db = transmit_pattern(model).gain_dbi(published.angles_deg) - gains_dbi
    assert abs(errors_db[gains_dbi > 5]).max() < 0.9
    assert np.sqrt(np.mean(errors_db**2)) < 1.5


def test_gaussian_beam_follows_the_ao40_antenna(data):
    measured = read_pattern(data / "antenna" / "ao40_hga_measured_10db.txt")
    angles_deg = np.arange(0, 30.0)
    assert beam_pattern(10, 44).gain_dbi(angles_deg) == pytest.approx(
        measured.gain_dbi(angles_deg), abs=0.9
    )


def test_link_budget_against_lugre_flight_values(data):
    script = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "lugre.py"))
    errors_db, _ = script["residuals_db"](data / "lugre", load_scenario("lugre").link)
    assert len(errors_db) == 36
    assert abs(errors_db.mean()) < 0.1
    assert errors_db.std(ddof=1) < 3.2


def test_power_at_the_edge_of_the_earth_is_that_of_is_gps_200():
    cosine = 6_378_137 / 26_560e3
    edge = site(6_378_137 * cosine, 6_378_137 * np.sqrt(1 - cosine**2), 0)
    budget = LinkBudget(LinkSettings(excess_power_db=0))
    assert budget.cn0_dbhz("G01", "L1CA", edge, SAT_M) == pytest.approx(-158.5 + 204.0, abs=0.05)


def test_the_earth_its_mask_and_the_moon_block():
    budget = LinkBudget(LinkSettings(mask_height_m=500e3))
    far = np.array([[-4e8, 0, 0]])

    def clear(miss_m, **more):
        angle = np.arcsin(miss_m / 26_560e3)
        return budget.clear(
            site(*(SAT_M[0] + 4e8 * np.array([-np.cos(angle), np.sin(angle), 0])), **more), SAT_M
        )[0]

    assert [clear(0.0), clear(6_870e3), clear(6_890e3)] == [False, False, True]
    sat_m = np.array([[0, 26_560e3, 0]])
    for x_m, expected in ((2e6, False), (-2e6, True)):  # the Moon ahead, then behind
        assert budget.clear(site(*far[0], moon_m=far + np.array([x_m, 0, 0])), sat_m)[0] == expected


def test_yaw_steering_keeps_the_sun_on_the_x_side():
    rays_m = np.array([[-1.0, 0.3, 0], [-1, 0, -0.3], [-1, -0.3, 1e-9]])
    azimuths_deg = yaw_azimuth_deg(SAT_M, SUN_M, rays_m)
    assert azimuths_deg == pytest.approx([0, 90, -180], abs=1e-3)


def test_side_lobe_ripple_keeps_the_mean_and_the_main_lobe():
    plain, rippled = transmit_pattern("iir"), transmit_pattern("iir", ripple_db=20)
    angles_deg = np.array([10.0, 30.0])
    assert rippled.gain_dbi(angles_deg) == pytest.approx(plain.gain_dbi(angles_deg))
    dips_db = rippled.gain_dbi(angles_deg, np.full(2, 90)) - rippled.gain_dbi(
        angles_deg, np.full(2, -45)
    )
    assert dips_db == pytest.approx([0, 20], abs=1)


def test_blended_pointing_turns_from_zenith_to_earth():
    pos_m = np.array([[7e6, 0, 0], [11.75e6, 0, 0], [4e7, 0, 0]])
    axes = boresight(AntennaSettings(), pos_m, np.array([[1e3, 5e3, 0]] * 3))
    assert axes == pytest.approx(np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0]]), abs=1e-9)


@pytest.mark.parametrize(
    "text",
    [
        "0 10\n20 4.5\n",
        "Antenna 3\n０，１０\n20,4.5\n",
        "\ufeffangle,gain\r\n20,4.5\r\n\r\n0,10\r\n",
        'My antenna\n"angle";"gain"\n0;10,0\n20;4,5\n;\n',
        "% note\n0\t10\n20\t4,5 # last\n",
        "0,0,10\n0,180,10\n20,0,4.5\n20,180,4.5\n20,360,4.5\n",
    ],
)
def test_pattern_files_as_users_save_them(tmp_path, text):
    (tmp_path / "gain.txt").write_text(text)
    gains_dbi = read_pattern(tmp_path / "gain.txt").gain_dbi(
        np.array([10.0, 21.0]), np.full(2, 33.0)
    )
    assert gains_dbi == pytest.approx([7.25, -100])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("angle gain", "no pattern"),
        ("0 10\n5 x\n", "line 2"),
        ("0 x\n5 9\n9 1\n", "line 1"),
        ("a,g\nn/a,13\n5,9\n9,1\n", "line 2"),
        ("a,g\n#N/A,13\n5,9\n9,1\n", "line 2"),
        ("0 10\n5 9 1\n", "line 2"),
        ("0 10\n200 9\n", "0 to 180"),
        ("0 0 1\n0 90 1\n5 0 1\n", "full grid"),
        ("0 1\n0 9\n5 1\n", "full grid"),
    ],
)
def test_bad_pattern_files_are_refused(tmp_path, text, message):
    (tmp_path / "gain.txt").write_text(text)
    with pytest.raises(GnssrxError, match=message):
        read_pattern(tmp_path / "gain.txt")


@given(st.text("0123456789 ,;.-\n\tnae"))
def test_any_text_is_a_pattern_or_one_message(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any-pattern.txt"
    path.write_text(text)
    try:
        assert np.isfinite(read_pattern(path).gain_dbi(np.arange(181.0), np.zeros(181))).all()
    except GnssrxError as error:
        assert "\n" not in str(error)
