"""Put a carrier loop of your own through the sensitivity benchmark, beside the receiver's."""

import math

import gnssrx


def costas(detection: gnssrx.Detection, sum_s: float):
    """A second-order Costas loop, 3 Hz wide. This is called once for each channel."""
    natural_radps = 3.0 / 0.53
    doppler_hz = detection.doppler_hz

    def update(prompt: complex) -> float:
        """Takes one symbol's prompt sum, and returns the replica's Doppler for the next."""
        nonlocal doppler_hz
        error_cycles = math.atan(prompt.imag / (prompt.real or 1.0)) / (2 * math.pi)
        doppler_hz += (detection.doppler_rate_hzps + natural_radps**2 * error_cycles) * sum_s
        return doppler_hz + 1.414 * natural_radps * error_cycles

    return update


# Far too few and short trials for a figure to quote: take 50 or more of 300 s, on samples.
quick = {"cn0": [17, 27], "trials": 3, "level": "correlator", "duration_s": 20, "overwrite": True}
mine = gnssrx.sensitivity("tracking", "out/mine", loop=costas, jobs=1, **quick)
ours = gnssrx.sensitivity("tracking", "out/ours", jobs=1, **quick)

for own, built_in in zip(mine.points, ours.points, strict=True):
    print(
        f"{own['cn0_dbhz']:.0f} dB-Hz: phase lock in {own['phase_lock']:.0%} of trials, "
        f"against {built_in['phase_lock']:.0%}"
    )
