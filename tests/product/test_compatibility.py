"""What was released keeps working. Neither stored file may be changed to make a test pass."""

import hashlib
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from interface import promises, recorded

import gnssrx

# A run of the simulation in conftest.py, and its true position at its last solution.
STORED = Path(__file__).with_name("run-v1.h5")
SHA256 = "e4ee5e473f4492f6ffd92ef393ba352780fce4a5e23f94436f7f46e9d003ca56"
LAST_TIME = gnssrx.GpsTime.from_week(2300, 303053)
LAST_TRUTH_M = [-882454.06, 6369756.82, 2422760.98]


def test_every_recorded_name_key_and_option_is_still_there():
    assert len(recorded()) > 500
    assert sorted(recorded() - promises()) == []


def test_the_manual_lists_the_whole_api():
    page = (Path(__file__).resolve().parents[2] / "docs" / "api.md").read_text()
    assert [name for name in gnssrx.__all__ if f"`{name}" not in page] == []


def test_a_version_1_run_file_loads_as_it_was_stored():
    assert hashlib.sha256(STORED.read_bytes()).hexdigest() == SHA256
    run = gnssrx.load_run(STORED)
    assert run.format_version == 1 and run.settings["signal"] == ["L1CA"]
    with h5py.File(STORED, "r", locking=False) as file:
        for name in set(file) - {"navigation"}:
            stored, loaded = file[name][()], run.arrays.get(name, getattr(run, name, None))
            assert len(stored)
            for column in stored.dtype.names:
                expected = stored[column].astype(loaded[column].dtype)
                np.testing.assert_array_equal(loaded[column], expected, f"{name}.{column}")
    assert np.linalg.norm(run.solutions["pos_ecef_m"][-1] - LAST_TRUTH_M) < 10


def test_a_version_1_run_file_can_be_navigated_and_reported(tmp_path):
    shutil.copy(STORED, tmp_path / "run.h5")
    last = gnssrx.navigate(tmp_path, tmp_path / "again").solutions[-1]
    assert abs(last["gps_seconds"] + last["gps_fraction_s"] - LAST_TIME.seconds) < 1e-6
    assert np.linalg.norm(last["pos_ecef_m"] - LAST_TRUTH_M) < 10
    page = gnssrx.report(tmp_path).read_text()
    assert "Acquisition surface" in page and "Pseudorange residuals" in page


def test_a_later_version_is_refused_with_the_cure(tmp_path):
    with h5py.File(shutil.copy(STORED, tmp_path), "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(gnssrx.GnssrxError, match="upgrade gnssrx"):
        gnssrx.load_run(tmp_path / STORED.name)
