"""Process a recording, and look at the results as NumPy arrays."""

import numpy as np

import gnssrx

# Any recording will do. This one is 3 s from a low orbit, with its format in SigMF metadata.
made = gnssrx.simulate("leo", "out/samples", duration_s=3, overwrite=True)

run = gnssrx.run(made.inputs, "out/run", signal="L1CA", cn0=39, overwrite=True)

rows = run.measurements
for sat in np.unique(rows["sat"]):
    own = rows[rows["sat"] == sat]
    print(f"{sat}: {own['cn0_dbhz'].mean():.1f} dB-Hz, {own['doppler_hz'][-1]:+.0f} Hz")
print("Open out/run/report.html")
