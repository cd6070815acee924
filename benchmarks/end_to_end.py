"""From simulated samples to an orbit: one stream of samples, piped into one or two receivers.

    python benchmarks/end_to_end.py moon-hour --unaided
    python benchmarks/end_to_end.py moon-weak
    python benchmarks/end_to_end.py perigee

--unaided adds a receiver that gets no prior, ephemerides or aiding, on the same samples. To save
hours of blind search it is told which satellites ever pass 13 dB-Hz, which can only favour it.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from gnssrx.api.demo import Errors
from gnssrx.formats.runfile import load_run, load_solutions
from gnssrx.formats.trajectory import read_trajectory
from gnssrx.simulation.output import TRUTH, write_samples, write_truth_and_assistance
from gnssrx.simulation.scenario import load_scenario
from gnssrx.simulation.streams import sample_streams
from gnssrx.simulation.world import World

GNSSRX = str(Path(sys.executable).with_name("gnssrx"))
UNAIDED = 'oscillator = "ocxo"\nsignal = "L1CA"\ncn0 = 15\nsat = "{}"\n[run]\naiding = false\n'


def describe(name: str, folder: Path, truth: Path, cpu_s: float) -> int:
    run = load_run(folder)
    ranges = int(np.isfinite(run.measurements["pseudorange_m"]).sum())
    summary = json.loads((folder / "summary.json").read_text())
    print(f"\n{name}: {cpu_s:.0f} CPU s, {ranges} satellite-seconds with a pseudorange")
    print(f"  weakest measured: {run.measurements['cn0_dbhz'].min():.1f} dB-Hz")
    for event in run.events[np.isin(run.events["kind"], ("lost", "warning"))]:
        print(f"  {event['time_s']:6.0f} s {event['sat']} {event['text']}")
    path = read_trajectory(truth)
    # With no start time, the first solutions may be in another era of 1024 weeks.
    if solutions := [s for s in load_solutions(folder / "run.h5") if s.time <= path.span[1]]:
        errors = Errors.of(solutions, path)
        inside = (np.abs(errors.radial_m) < 3 * errors.sigma_radial_m) & (
            errors.across_m < 3 * errors.sigma_across_m
        )
        print(
            f"  first solution at {summary['first_solution_s']:.0f} s; at the end "
            f"{errors.across_m[-1]:.1f} m across the Earth line (σ "
            f"{errors.sigma_across_m[-1]:.1f}) "
            f"and {errors.radial_m[-1]:.1f} m along it (σ {errors.sigma_radial_m[-1]:.1f}); "
            f"within 3σ {inside.mean():.0%} of the time"
        )
    return ranges


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario")
    parser.add_argument("--unaided", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--duration", type=float)
    parser.add_argument("--keep", type=Path, help="a folder for the results")
    arguments = parser.parse_args()
    scenario = load_scenario(arguments.scenario).window(0.0, arguments.duration)
    world = World(scenario.changed(seed=arguments.seed))
    (stream,), (band,) = sample_streams(world), scenario.band
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        configs = {"as configured": write_truth_and_assistance(world, folder)}
        if arguments.unaided:
            configs["unaided"] = folder / "unaided.toml"
            times_s = np.arange(0.0, scenario.duration_s, 10.0)
            sats = [link.sat for link in stream.links if link.cn0_dbhz(times_s).max() > 13.0]
            configs["unaided"].write_text(UNAIDED.format(",".join(sats)))
        options = ["--format", band.format, "--sample-rate", str(band.sample_rate_hz)]
        options += ["--buffer", "60", "--overwrite"]
        started_s = time.perf_counter()
        receivers = {
            name: subprocess.Popen(
                [GNSSRX, "run", "-", *options, "--config", config, "-o", folder / name],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
            )
            for name, config in configs.items()
        }
        pipes = [receiver.stdin for receiver in receivers.values() if receiver.stdin]
        write_samples(stream, band.format, lambda data: [pipe.write(data) for pipe in pipes])
        for pipe in pipes:
            pipe.close()
        usages = {name: os.wait4(receiver.pid, 0)[2] for name, receiver in receivers.items()}
        wall_s = time.perf_counter() - started_s
        print(f"{scenario.duration_s:.0f} s of signal in {wall_s:.0f} s, the simulator included")
        counts = [
            describe(name, folder / name, folder / TRUTH, usage.ru_utime + usage.ru_stime)
            for name, usage in usages.items()
        ]
        if arguments.unaided:
            print(f"\naiding yields {counts[0] / counts[1] - 1:.0%} more satellite-seconds")


if __name__ == "__main__":
    main()
