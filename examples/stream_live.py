"""Follow a live input: python stream_live.py rtltcp://127.0.0.1:1234

Without an address, a short simulated recording stands in for the radio.
"""

import sys

import gnssrx

if len(sys.argv) > 1:
    updates = gnssrx.stream(sys.argv[1], sample_rate=2.048e6, platform="ground")
else:
    made = gnssrx.simulate("ground", "out/samples", duration_s=3, overwrite=True)
    updates = gnssrx.stream(made.inputs, platform="ground", signal="L1CA", cn0=39)

for update in updates:
    locked = [channel.sat for channel in update.channels if channel.state == "phase"]
    if update.solution:
        print(update.solution.time, update.solution.pos_ecef_m.round(1))
    elif update.epoch:
        print(f"{update.time_s:.0f} s: {len(locked)} satellites in phase lock")
