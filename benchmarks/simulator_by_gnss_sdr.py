"""gnss-sdr decodes each simulated signal and fixes on it alone; its errors are printed.

    python benchmarks/simulator_by_gnss_sdr.py [CASE ...]

All cases take about 10 CPU minutes, and up to 2 GB in the temporary folder.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from gnssrx.simulation.scenario import Scenario, load_scenario

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from gnss_sdr import fix_errors


def on_the_ground(signal: str, sample_rate_hz: float, duration_s: float) -> Scenario:
    """Without an atmosphere: the ionosphere's terms would take minutes to arrive."""
    return load_scenario("ground").changed(
        signal=[signal],
        duration_s=duration_s,
        link={"cn0_dbhz": 48, "strongest": 8},
        errors={"atmosphere": False},
        band={"sample_rate_hz": sample_rate_hz},
    )


# Case -> scenario, and changes to gnss-sdr's settings.
CASES = {
    "leo": (load_scenario("leo"), {}),
    "L1CA": (on_the_ground("L1CA", 4e6, 50), {}),
    "E1": (on_the_ground("E1", 4e6, 60), {}),
    "E5A": (on_the_ground("E5A", 12e6, 80), {}),
    "E5B": (on_the_ground("E5B", 12e6, 60), {}),
    "L5": (on_the_ground("L5", 12e6, 60), {}),
    "B1I": (on_the_ground("B1I", 5e6, 60), {}),
}


def main() -> None:
    print("case  satellites  fixes  mean error m  rms error m  mean velocity error m/s")
    for name in sys.argv[1:] or CASES:
        scenario, changes = CASES[name]
        with tempfile.TemporaryDirectory() as folder:
            fixes, errors = fix_errors("gnss-sdr", scenario, Path(folder), changes)
        mean_m, mean_mps = np.linalg.norm(errors.mean(axis=0).reshape(2, 3), axis=1)
        rms_m = np.sqrt(np.mean(np.sum(errors[:, :3] ** 2, axis=1)))
        counts = f"{fixes['satellites'].max():10}  {len(fixes):5}"
        print(f"{name:4}  {counts}  {mean_m:12.2f}  {rms_m:11.2f}  {mean_mps:23.3f}", flush=True)


if __name__ == "__main__":
    main()
