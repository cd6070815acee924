"""Loop settings derived from C/N0, the oscillator and what is known of the dynamics."""

from math import pi, sqrt

from gnssrx.core.constants import SPEED_OF_LIGHT_MPS
from gnssrx.core.oscillator import Oscillator
from gnssrx.signals.signal import Signal
from gnssrx.tracking.estimators import SNR_FLOOR, soft_gain
from gnssrx.tracking.settings import TrackingSettings
from gnssrx.tracking.state import SEGMENT_S, State

FAR_OUT_JERK_MPS3 = 0.8e-3  # the most on a line of sight above the constellation
_JERK_ERROR_RAD = 0.12  # steady phase error that such a jerk may cause
_THERMAL_RAD, _AIDED_THERMAL_RAD = 0.12, 0.06  # noise traded for tolerance of dynamics
_RATE_NOISE_MAX = 2.0  # Hz²/s³: follows low orbit and the start of a burn
_AIDING_MEMORY_S = 100.0  # how long a prediction's errors last
_PLL_THERMAL_RAD = 0.15
_DIVERGENCE_M2PS = 0.1  # random walk of code against carrier: ionosphere
_STRONG_SNR = 2.0  # 33 dB-Hz: from here on, short sums lose nothing and react sooner
_SHORT_SUMS_HZ = 10.0  # with Doppler less certain than this, a long sum could miss the signal
_SPACINGS_CHIPS = (0.1, 0.25, 0.5, 1.0)
# What is left of the oscillator once strong channels have measured it.
_RESIDUAL_OSCILLATOR = Oscillator(h0=4e-23, h_minus2=2e-25)


def coherent_ms(s: State) -> int:
    if not s.synced or (s.p11 > _SHORT_SUMS_HZ**2 and s.snr > 0.5):
        return int(s.code_ms)
    limit = _STRONG_SNR * (0.7 if s.coherent_ms == 10 else 1.0)  # hysteresis
    wanted_ms = 10 if s.snr > limit else 20
    return wanted_ms if s.pilot else min(wanted_ms, int(s.symbol_ms))


def aided_rate_variance(rate_sigma_hzps: float, interval_s: float) -> float:
    """A prediction repeats its error, so all those of one memory span count as one."""
    return max(rate_sigma_hzps, 1e-4) ** 2 * _AIDING_MEMORY_S / interval_s


def clock_noise(s: State, oscillator: Oscillator | None) -> tuple[float, float]:
    """Phase and Doppler noise; None stands for an oscillator that the common phase takes out."""
    oscillator, scale = oscillator or _RESIDUAL_OSCILLATOR, s.carrier_hz**2
    return oscillator.phase_density_s * scale, oscillator.frequency_density_ps * scale


def set_gains(s: State, settings: TrackingSettings, aided_rate_sigma_hzps: float | None) -> None:
    """Tolerate as much dynamics as the signal's strength pays for, and no less than must be."""
    snr = max(s.snr, SNR_FLOOR)
    wiped = s.synced and (s.pilot or s.known_sign != 0)
    gain = 1.0 if wiped else soft_gain(snr * s.coherent_ms)
    noise_rad2s = SEGMENT_S / (2.0 * snr * gain)

    # A three-state filter of natural frequency w has variance 2 w r and rate noise r w⁶.
    thermal_rad = _THERMAL_RAD if aided_rate_sigma_hzps is None else _AIDED_THERMAL_RAD
    affordable_radps = thermal_rad**2 / (2.0 * noise_rad2s)
    rate_noise = min(noise_rad2s * affordable_radps**6 / (2 * pi) ** 2, _RATE_NOISE_MAX)
    jerk_hzps2 = (settings.jerk_mps3 or FAR_OUT_JERK_MPS3) * s.carrier_hz / SPEED_OF_LIGHT_MPS
    needed = noise_rad2s * (jerk_hzps2 / _JERK_ERROR_RAD) ** 2
    if aided_rate_sigma_hzps is not None and settings.jerk_mps3 is None:
        needed = 1e-9 + aided_rate_sigma_hzps**2 / _AIDING_MEMORY_S
    s.rate_noise = max(rate_noise, needed)
    s.code_noise = _DIVERGENCE_M2PS / SPEED_OF_LIGHT_MPS**2

    # Noise bandwidth over natural frequency: 0.7845, 0.53 and 0.25 for orders 3, 2 and 1.
    s.dll_radps = (settings.dll_bandwidth_hz or 0.0) / 0.25
    if settings.carrier_loop != "ekf":
        pll_hz = min(max(_PLL_THERMAL_RAD**2 / (2.0 * noise_rad2s), 0.7), 15.0)
        fll_hz = min(max(snr / SEGMENT_S / 300.0, 0.05), 5.0)
        s.pll_radps = (settings.pll_bandwidth_hz or pll_hz) / 0.7845
        pulled_in = s.p11 < _SHORT_SUMS_HZ**2  # until then Kalman gains are quicker
        s.fll_radps = (settings.fll_bandwidth_hz or fll_hz) / 0.53 if pulled_in else 0.0
        s.frequency_only = settings.carrier_loop == "fll"


def spacing_chips(
    s: State, signal: Signal, half_band_hz: float, settings: TrackingSettings
) -> float:
    """Wide enough to hold the code's error; narrower than the band resolves gains nothing."""
    if settings.spacing_chips is not None:
        return settings.spacing_chips
    widest_chips = 1.0 / (2 * signal.subcarrier_halves - 1)  # the main peak's half width
    error_chips = sqrt(s.code_variance_s2) * signal.chip_rate_hz
    wanted_chips = max(4.0 * error_chips, 0.4 * signal.chip_rate_hz / half_band_hz)
    fitting = [spacing for spacing in _SPACINGS_CHIPS if spacing >= wanted_chips]
    return min([*fitting, widest_chips])
