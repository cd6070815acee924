"""The link budget against the C/N0 that LuGRE measured between the Earth and the Moon.

python benchmarks/lugre.py [REFERENCE_DATA]
"""

import csv
import sys
from pathlib import Path

import numpy as np

from gnssrx.orbit.link import LinkBudget, LinkSettings, Site, angle_deg, unit
from gnssrx.simulation.scenario import load_scenario

DESIGN_LOSS_DB = 1.9  # polarisation and receiver, in the mission's published budget


def residuals_db(folder: Path, settings: LinkSettings) -> tuple[np.ndarray, np.ndarray]:
    """Measured minus predicted, and the angle from the transmitter's boresight."""

    def rows(name: str) -> list[dict[str, str]]:
        return list(csv.DictReader((folder / name).read_text().splitlines()))

    def vector(row: dict[str, str], prefix: str) -> np.ndarray:
        return np.array([[float(row[prefix + axis]) for axis in "xyz"]])

    epochs = {row["gps_s"]: row for row in rows("epochs.csv")}
    sats = {(row["gps_s"], row["prn"]): vector(row, "") for row in rows("sats.csv")}
    budget, results = LinkBudget(settings), []
    for row in rows("tracked.csv"):
        sat_m = sats.get((row["gps_s"], row["prn"]))
        if sat_m is not None:  # one value comes without its satellite's position
            pos_m, sun_m = (vector(epochs[row["gps_s"]], prefix) for prefix in ("rx_", "sun_"))
            site = Site(pos_m, -unit(pos_m), sun_m)
            predicted = budget.cn0_dbhz(f"G{int(row['prn']):02d}", "L1CA", site, sat_m)[0]
            results.append(
                (float(row["cn0_dbhz"]) - predicted, angle_deg(pos_m - sat_m, -sat_m)[0])
            )
    return tuple(np.array(results).T)


def main() -> None:
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else default) / "lugre"
    shipped = load_scenario("lugre").link
    cases = {
        f"design values, {model}": shipped.model_copy(
            update={"loss_db": DESIGN_LOSS_DB, "transmit_model": model}
        )
        for model in ("iir-m", "iir")
    }
    for name, settings in (cases | {"samples/lugre.toml": shipped}).items():
        errors_db, angles_deg = residuals_db(folder, settings)
        main_lobe = angles_deg < 23.5
        for part, chosen in (
            ("all", angles_deg >= 0),
            ("main lobe", main_lobe),
            ("side lobes", ~main_lobe),
        ):
            values = errors_db[chosen]
            figures = f"offset {values.mean():+5.1f} dB, σ {values.std(ddof=1):.1f} dB"
            print(f"{name:22} {part:10} n={len(values):2} {figures}")


if __name__ == "__main__":
    main()
