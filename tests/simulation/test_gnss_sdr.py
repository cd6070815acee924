"""An outside receiver on our samples."""

import numpy as np
from gnss_sdr import fix_errors

from gnssrx.simulation.scenario import load_scenario


def test_gnss_sdr_fixes_the_low_orbit_within_a_metre(peer, tmp_path):
    scenario = load_scenario("leo").changed(  # fewer channels and samples keep it short
        duration_s=36, link={"strongest": 8, "cn0_dbhz": 50}, band={"sample_rate_hz": 2.6e6}
    )
    for _ in range(3):  # which satellites it pulls in depends on how its threads are scheduled
        fixes, errors = fix_errors(peer("gnss-sdr"), scenario, tmp_path)
        if len(fixes) > 200 and np.median(fixes["satellites"]) >= 6:
            break
    assert len(fixes) > 200
    assert np.linalg.norm(errors[:, :3].mean(axis=0)) < 1.0
    assert np.linalg.norm(errors[:, 3:].mean(axis=0)) < 0.2
