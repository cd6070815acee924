"""C/N0 and lock estimators: sequential tests, which take as long as the signal's strength needs.

They take a coherent sum ``z`` scaled so that its noise has unit power; ``rho`` is its signal power.
"""

from math import exp, log, pi, sqrt

from gnssrx.core.jit import kernel
from gnssrx.tracking.state import SEGMENT_S, State

SNR_FLOOR = 1e-3  # 0 dB-Hz
_SNR_WALK = 0.023**2  # relative variance a second: 0.1 dB in one
_CHANGE_NATS = 12.0  # evidence of a step in power at which the estimate starts afresh
_PRESENT_SIGMAS, ABSENT_SIGMAS = 4.5, 1.5
LOCK_NATS, UNLOCK_NATS = 10.0, -12.0
_PHASE_TOLERANCE_RAD2 = 0.08  # phase error that a strong signal may have and still count as locked


@kernel
def soft_gain(rho: float) -> float:
    """The share of a sum's information that survives not knowing its symbol: E[tanh]."""
    return 1.0 - exp(-rho) / sqrt(1.0 + 2.0 * rho)


@kernel
def log_cosh(x: float) -> float:
    return abs(x) + log(0.5 + 0.5 * exp(-2.0 * abs(x)))


@kernel
def log_bessel(x: float) -> float:
    """ln I0(x) within 0.001: the power series, and beyond it the asymptotic one."""
    if x > 4.0:
        return x + log((1.0 + (0.125 + (0.0703 + 0.0732 / x) / x) / x) / sqrt(2 * pi * x))
    series = 1.0
    for order in range(7, 0, -1):
        series = 1.0 + series * x * x * (0.25 / (order * order))
    return log(series)


@kernel
def _restart_snr(s: State, mean: float, sums: float, segments: int) -> None:
    s.snr = mean
    # Tripled, since the run that raised the alarm was picked for being extreme.
    s.snr_variance = 3.0 * (1.0 + 2.0 * max(mean, 0.0) * segments) / segments**2 / sums
    s.snr_age_s = s.fall = s.rise = 0.0


@kernel
def estimate_snr(s: State, z: complex, segments: int, symbol: float) -> None:
    """A scalar Kalman filter on signal power, restarted when the power steps."""
    snr = max(s.snr, SNR_FLOOR)
    rho = snr * segments
    if symbol != 0.0 and s.locked and rho < 1.0:
        # Linear in amplitude, so a vanished signal reads as -rho. Phase jitter is allowed for.
        in_phase = z.real * symbol * (1.0 + 2 * pi**2 * min(s.p00, 0.01))
        measured, variance, drop = 2.0 * sqrt(rho) * in_phase - rho, 2.0 * rho, 2.0
    else:
        drop = 0.7
        measured, variance = z.real**2 + z.imag**2 - 1.0, 1.0 + 2.0 * rho + 1.0 / segments
    measured, variance = measured / segments, variance / segments**2

    s.snr_age_s += segments * SEGMENT_S
    s.snr_variance += _SNR_WALK * max(snr, 3 * SNR_FLOOR) ** 2 * segments * SEGMENT_S
    sigma = sqrt(variance + s.snr_variance)
    surprise = min(max((measured - s.snr) / sigma, -4.0), 4.0)
    gain = s.snr_variance / sigma**2
    s.snr += gain * (measured - s.snr)
    s.snr_variance *= 1.0 - gain

    # Page's test for a step down and a step up. The upper tail is long, so that step is kept small.
    step = min(drop * snr / sigma, 3.0)
    if s.fall <= 0.0:
        s.fall = s.fall_sum = s.fall_count = 0.0
    s.fall += step * (-surprise - step / 2)
    s.fall_sum, s.fall_count = s.fall_sum + measured, s.fall_count + 1
    step = min(max(snr / sigma, 0.2), 1.0)
    if s.rise <= 0.0:
        s.rise = s.rise_sum = s.rise_count = 0.0
    s.rise += step * (surprise - step / 2)
    s.rise_sum, s.rise_count = s.rise_sum + measured, s.rise_count + 1
    if s.fall > _CHANGE_NATS:
        _restart_snr(s, s.fall_sum / s.fall_count, s.fall_count, segments)
    elif s.rise > _CHANGE_NATS:
        _restart_snr(s, s.rise_sum / s.rise_count, s.rise_count, segments)

    sigmas = s.snr / sqrt(s.snr_variance)
    if sigmas < ABSENT_SIGMAS:
        s.present = s.present and s.time_s < s.vouched_s
    elif sigmas > _PRESENT_SIGMAS and s.snr_age_s > 0.1 and s.snr > SNR_FLOOR:
        s.present = True


@kernel
def score_lock(s: State, z: complex, rho: float, segments: int, prior: float) -> None:
    """Add the log-likelihood ratio of "in phase" over "any phase"; ``prior`` is the symbol's."""
    scale = 2.0 * sqrt(rho) / (1.0 + 2.0 * rho * _PHASE_TOLERANCE_RAD2)
    evidence = log_cosh(scale * z.real + prior) - log_cosh(prior) - log_bessel(scale * abs(z))
    if rho > 1.0:
        evidence *= min(segments / 10, 1.0)  # a few lucky milliseconds are not yet a lock
    if not s.locked:
        evidence = max(evidence, UNLOCK_NATS / 4)  # a strong pilot needs a few sums to turn round
    s.lock_score = min(s.lock_score + evidence, LOCK_NATS)
