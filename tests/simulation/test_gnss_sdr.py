"""An outside receiver on our samples."""

import numpy as np
from gnss_sdr import fix_errors

from gnssrx.simulation.scenario import load_scenario


def test_gnss_sdr_fixes_the_low_orbit_within_a_metre(peer, tmp_path):
    fixes, errors = fix_errors(peer("gnss-sdr"), load_scenario("leo"), tmp_path)
    assert len(fixes) > 80
    assert np.linalg.norm(errors[:, :3].mean(axis=0)) < 1.0
    assert np.linalg.norm(errors[:, 3:].mean(axis=0)) < 0.2
