"""From samples to a fix, one stage at a time. Any of the stages could be your own."""

import numpy as np

import gnssrx

SPEED_OF_LIGHT_MPS = 299_792_458.0

# Five satellites for 21 s, which begin just before the part of the message that holds the orbit.
made = gnssrx.simulate(
    "leo",
    "out/samples",
    start="2300:303028",
    duration_s=21,
    constellation={"sat": "G03,G18,G23,G24,G28"},
    band={"sample_rate_hz": 2.048e6},
    overwrite=True,
)

samples = gnssrx.read_samples(made.inputs[0], duration=0.2)  # or gnssrx.Samples(array, rate_hz)
detections = gnssrx.acquire(samples, signal="L1CA", cn0=39)

sent, doppler_hz, navigation = {}, {}, ""
for detection in detections:
    track = gnssrx.track(made.inputs, detection)
    message = gnssrx.decode(track.symbols, detection.sat)
    if message.time and message.navigation:
        last = track.epochs[-1]
        sent[detection.sat] = message.time + last["code_time_s"]
        doppler_hz[detection.sat] = last["doppler_hz"]
        navigation += message.navigation

clock = max(sent.values()) + 0.07  # any reading will do: the fix solves for its error
rows = np.zeros(len(sent), gnssrx.MEASUREMENT)
rows["sat"], rows["signal"], rows["carrier_hz"] = list(sent), "L1CA", 1575.42e6
rows["pseudorange_m"] = [SPEED_OF_LIGHT_MPS * (clock - time) for time in sent.values()]
rows["doppler_hz"], rows["carrier_cycles"] = list(doppler_hz.values()), np.nan

(fix,) = gnssrx.solve([gnssrx.Epoch(clock, rows)], navigation)
print(f"At {fix.time}: {fix.pos_ecef_m.round(1)} m, from {fix.satellites} satellites")
