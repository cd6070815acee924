"""A real base and a car 5.4 km away, beside RTKLIB's kinematic solution."""

import subprocess

import numpy as np
import pytest

from gnssrx.api.pair import RELATIVE_COLUMNS, navigate_pair
from gnssrx.formats.table import read_columns

BASE_M = "-3959400.631 3385704.533 3667523.111"


@pytest.fixture(scope="module")
def files(data):
    return [data / "rinex" / name for name in ("3034265G.21O", "SEPT265G.21O", "SEPT2650.21P")]


def test_fixed_baseline_agrees_with_rtklib(files, peer, tmp_path):
    base, rover, nav = files
    options = f"-p 2 -f 2 -m 15 -sys G,E,J -a -r {BASE_M}".split()
    made = subprocess.run(
        [peer("rnx2rtkp"), *options, rover, base, nav], capture_output=True, text=True, check=True
    )
    theirs = np.loadtxt(made.stdout.splitlines(), comments="%", usecols=range(6))
    theirs = theirs[theirs[:, 5] == 1]  # fixed

    navigate_pair(base, rover, tmp_path, nav=[nav], platform="ground")
    ours = read_columns(tmp_path / "relative.csv", ("tow_s", *RELATIVE_COLUMNS))[0]
    ours = ours[ours[:, -1] > 0]
    _, mine, other = np.intersect1d(ours[:, 0].round(), theirs[:, 1].round(), return_indices=True)
    apart_m = np.linalg.norm(ours[mine][:, [2, 3, 1]] - theirs[other, 2:5], axis=1)
    print(
        f"fixed: ours {len(ours)}, RTKLIB's {len(theirs)}, both {len(mine)}; apart by "
        f"{np.sqrt(np.mean(apart_m**2)):.4f} m rms, {apart_m.max():.4f} m at most"
    )
    assert len(ours) >= 350
    assert len(mine) >= 40
    assert apart_m.max() < 0.05
