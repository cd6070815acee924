"""Carrier and code loops on the correlator sums.

One three-state filter (phase, Doppler, rate) takes either a phase or a frequency discriminator,
with Kalman gains or with the fixed gains of a classical loop. Its covariance follows either way.
"""

from math import atan2, pi, sqrt, tanh

import numpy as np
from numpy.typing import NDArray

from gnssrx.core.jit import inner_kernel
from gnssrx.tracking.estimators import (
    LOCK_NATS,
    SNR_FLOOR,
    UNLOCK_NATS,
    estimate_snr,
    score_lock,
    soft_gain,
)
from gnssrx.tracking.state import SEGMENT_S, UNIFORM_PHASE_CYCLES2, State, clear_sums, own_phase

_NOISE_SEGMENTS = 1000.0  # memory of the noise estimate
_PREDICTED_NATS, _PILOT_NATS = 3.0, 1e4  # half log-likelihood ratios of a symbol known beforehand
_PULL_IN_MAX_HZ = 15.0
_JUMP_CYCLES = 0.07
_FREQUENCY_MEMORY_S = 20.0  # how long a frequency lock's error lasts, for the code that it aids


@inner_kernel
def absorb(
    s: State,
    time_s: float,
    prompt_1: complex,
    prompt_2: complex,
    difference_1: complex,
    difference_2: complex,
    data: complex,
    side: complex,
    overlay: NDArray[np.int8],
    known: NDArray[np.int8],
    log: NDArray[np.void],
) -> None:
    """Take one segment's correlations, given for each half of it; all zero if samples are lost."""
    residue = prompt_1 - prompt_2
    power = residue.real**2 + residue.imag**2
    if power > 0.0:
        residue = difference_1 - difference_2
        s.noise_count = min(s.noise_count + 1.0, _NOISE_SEGMENTS)
        s.noise_power += (power - s.noise_power) / s.noise_count
        power = residue.real**2 + residue.imag**2
        s.difference_noise_power += (power - s.difference_noise_power) / s.noise_count
    # The first segments only measure the noise: too few of them would make C/N0 wild.
    scale = 1.0 / sqrt(s.noise_power) if s.noise_count >= 10.0 else 0.0

    s.holed = s.holed or scale == 0.0 or power == 0.0

    row = log[s.logged]
    row.time_s, row.phase_cycles = time_s, own_phase(s, time_s)
    row.prompt = (prompt_1 + prompt_2) * scale
    amplitude = sqrt(max(s.snr, 0.0)) if s.phase_mode else 0.0
    row.soft = 4.0 * amplitude * scale * (data * s.data_rotation).real
    s.logged += 1

    since_edge = s.segment - s.edge_ms
    if s.synced:
        scale *= overlay[since_edge % len(overlay)]
    for half in (prompt_1, prompt_2):
        if s.summed < s.coherent_ms:
            s.first_half += half * scale
        else:
            s.second_half += half * scale
        s.summed += 1
    s.difference += (difference_1 + difference_2) * scale
    s.side += side * scale
    s.segment += 1
    if (since_edge + 1) % s.coherent_ms:
        return

    prior = 0.0
    if s.synced:
        symbol = since_edge // s.symbol_ms - s.known_first
        if s.pilot:
            prior = _PILOT_NATS
        elif 0 <= symbol < len(known):
            prior = _PREDICTED_NATS * known[symbol] * s.known_sign
    if s.summed == 2 * s.coherent_ms:
        _close_loops(s, time_s - (s.coherent_ms - 1) * SEGMENT_S / 2, prior)
    clear_sums(s)


@inner_kernel
def _close_loops(s: State, time_s: float, prior: float) -> None:
    segments = s.coherent_ms
    period_s, unit = segments * SEGMENT_S, 1.0 / sqrt(segments)
    first, second = s.first_half * unit, s.second_half * unit
    z, previous = 0j if s.holed else first + second, s.previous  # a part would pass for a fade
    s.previous = z
    propagate(s, time_s)
    blank = z == 0j
    if not blank:
        estimate_snr(s, z, segments, np.sign(prior))
    rho = max(s.snr, SNR_FLOOR) * segments
    gain = 1.0 if prior != 0.0 else soft_gain(rho)
    pull_in_hz = min(0.5 / (2 * pi * max(period_s, 4.0 * period_s / (rho * gain))), _PULL_IN_MAX_HZ)
    if s.pll_radps > 0.0:
        pull_in_hz = min(pull_in_hz, s.pll_radps / 8)
    if blank or not s.present:
        if s.phase_mode and (not blank or s.p00 > UNIFORM_PHASE_CYCLES2 / 4):
            _lose_phase(s, 0.0)
        return

    # A signal that has just come back stronger must not overdrive loops scaled for the old one.
    amplitude = max(sqrt(rho), abs(z) - 2.5)
    turn = second * first.conjugate() / amplitude**2 * 4.0
    turn_weight = rho**2 / (2.0 * rho + 2.0)
    s.turn += turn * turn_weight
    s.turn_weight += turn_weight
    reference, information = z.conjugate() / amplitude**2, 2.0 * rho**2 / (1.0 + rho)
    if s.phase_mode:
        score_lock(s, z, rho, segments, prior)
        if s.lock_score >= LOCK_NATS:
            s.locked, s.sure_s, s.doubt_hz2 = True, time_s, 0.0
        if s.lock_score <= UNLOCK_NATS:
            _lose_phase(s, 2.0 * pull_in_hz)
            return
        decision = tanh(2.0 * sqrt(rho) * z.real + prior) / (amplitude * gain)
        error_cycles, variance = z.imag * decision / (2 * pi), 1.0 / (8 * pi**2 * rho * gain)
        if prior == _PILOT_NATS and rho > 4.0:  # four quadrants, with no dead point opposite
            error_cycles = atan2(z.imag, z.real) / (2 * pi) * min(abs(z) / amplitude, 1.0)
        if s.locked and error_cycles**2 > max(_JUMP_CYCLES**2, 36.0 * (s.p00 + variance)):
            s.slips += 1  # a step, of which whole half cycles cannot be seen
            s.jumps += abs(z) > 0.5 * sqrt(rho)
        gains = update_phase(s, error_cycles, variance, period_s)
        s.moved_cycles += gains[0] * error_cycles
        s.moved_hz += gains[1] * error_cycles
        s.moved_hzps += gains[2] * error_cycles
        s.error_sum += error_cycles / variance
        s.error_weight += 1.0 / variance
        if s.locked:
            reference, information = complex(decision), 2.0 * rho * gain
    else:
        if segments >= 10:  # halves of one symbol: no sign to guess, and no false lock
            error_rad, variance, lag_s = turn.imag, 1.0 / turn_weight, period_s / 2
        else:
            product = z * previous.conjugate() / amplitude**2
            sure = rho**2 / (1.0 + 2.0 * rho)
            error_rad = product.imag * tanh(2.0 * sure * product.real) / soft_gain(sure)
            variance, lag_s = 1.0 / (2.0 * sure * soft_gain(sure)), period_s
        radps = 2 * pi * lag_s
        _update_frequency(s, error_rad / radps, variance / radps**2, period_s)
        if s.p11 < pull_in_hz**2 and not s.frequency_only:
            s.phase_mode, s.lock_score, s.sure_s = True, 0.0, time_s
    _update_code(s, (s.difference * unit * reference).real, information, period_s)
    s.side_sum += (s.side * unit * reference).real * information
    s.side_weight += information


@inner_kernel
def _lose_phase(s: State, doubt_hz: float) -> None:
    s.slips += s.locked
    s.phase_mode = s.locked = False
    doppler_hz2, rate_hzps2 = adrift(s)
    s.p11, s.doubt_hz2 = s.p11 + doubt_hz**2 + doppler_hz2, 0.0
    s.p22 = max(s.p22, min(s.p22 + (0.3 * doubt_hz) ** 2 + rate_hzps2, s.rate_variance_max))


@inner_kernel
def adrift(s: State) -> tuple[float, float]:
    """What the variances of Doppler and rate lack if the phase was lost when it was last sure.

    A loop that follows noise wanders as much as its model lets the signal, hence twice the model's.
    """
    span_s = max(s.time_s - s.sure_s, 0.0)
    walk, run = 2.0 * s.doppler_noise * span_s, 2.0 * s.rate_noise * span_s
    return s.doubt_hz2 + walk + (s.p22 + run / 3.0) * span_s**2, run


@inner_kernel
def propagate(s: State, time_s: float) -> None:
    """Move the carrier state and the covariances to ``time_s``; the replica stays as it is."""
    dt = time_s - s.time_s
    s.phase_cycles = own_phase(s, time_s)
    s.doppler_hz += dt * (s.rate_hzps + dt * s.accel_hzps2 / 2)
    s.rate_hzps += dt * s.accel_hzps2
    s.time_s = time_s
    half = dt * dt / 2
    a0, a1 = s.p00 + dt * s.p01 + half * s.p02, s.p01 + dt * s.p11 + half * s.p12
    a2, b1, b2 = s.p02 + dt * s.p12 + half * s.p22, s.p11 + dt * s.p12, s.p12 + dt * s.p22
    span = abs(dt)
    white, walk, run = s.phase_noise * span, s.doppler_noise * span, s.rate_noise * span
    s.p00 = a0 + dt * a1 + half * a2 + white + walk * dt**2 / 3 + run * dt**4 / 20
    s.p01 = a1 + dt * a2 + walk * dt / 2 + run * dt**3 / 8
    s.p02 = a2 + run * dt**2 / 6
    s.p11 = b1 + dt * b2 + walk + run * dt**2 / 3
    s.p12 = b2 + run * dt / 2
    s.p22 += run
    s.code_offset_s += dt * s.code_drift
    s.code_variance_s2 += s.code_noise * span + dt * (
        2 * s.code_cross_s + dt * s.code_drift_variance
    )
    s.code_cross_s += dt * s.code_drift_variance
    if not s.phase_mode:
        s.p00, s.p01, s.p02 = UNIFORM_PHASE_CYCLES2, 0.0, 0.0
        memory_s = min(_FREQUENCY_MEMORY_S, 1.0 + s.p11 / s.doppler_noise)
        s.code_variance_s2 += s.p11 / s.carrier_hz**2 * memory_s * span


@inner_kernel
def _correct(
    s: State,
    error: float,
    gains: tuple[float, float, float],
    column: tuple[float, float, float],
    spread: float,
) -> None:
    """Apply any gains; ``column`` is the measured state's covariance, ``spread`` the error's."""
    k0, k1, k2 = gains
    c0, c1, c2 = column
    s.phase_cycles += k0 * error
    s.doppler_hz += k1 * error
    s.rate_hzps += k2 * error
    s.p00 += k0 * k0 * spread - 2 * k0 * c0
    s.p01 += k0 * k1 * spread - k0 * c1 - k1 * c0
    s.p02 += k0 * k2 * spread - k0 * c2 - k2 * c0
    s.p11 += k1 * k1 * spread - 2 * k1 * c1
    s.p12 += k1 * k2 * spread - k1 * c2 - k2 * c1
    s.p22 += k2 * k2 * spread - 2 * k2 * c2


@inner_kernel
def update_phase(
    s: State, error_cycles: float, variance: float, period_s: float
) -> tuple[float, float, float]:
    """Returns the gains."""
    # The discriminator is a sine: while the phase is still wide, it says less than it seems to.
    spread = s.p00 + variance + (2 * pi * s.p00) ** 2
    gains = (s.p00 / spread, s.p01 / spread, s.p02 / spread)
    if s.pll_radps > 0.0:
        radps = min(s.pll_radps, 0.3 / period_s)  # stable on long sums too
        gains = (2.4 * radps * period_s, 1.1 * radps**2 * period_s, radps**3 * period_s)
    _correct(s, error_cycles, gains, (s.p00, s.p01, s.p02), spread)
    return gains


@inner_kernel
def _update_frequency(s: State, error_hz: float, variance: float, period_s: float) -> None:
    spread = s.p11 + variance
    gains = (0.0, s.p11 / spread, s.p12 / spread)
    if s.fll_radps > 0.0:
        gains = (0.0, sqrt(2.0) * s.fll_radps * period_s, s.fll_radps**2 * period_s)
    _correct(s, error_hz, gains, (0.0, s.p11, s.p12), spread)


@inner_kernel
def update_rate(s: State, rate_hzps: float, variance: float) -> None:
    """Weigh in a Doppler rate from outside, valid at the state's time."""
    spread = s.p22 + variance
    gains = (s.p02 / spread, s.p12 / spread, s.p22 / spread)
    _correct(s, rate_hzps - s.rate_hzps, gains, (s.p02, s.p12, s.p22), spread)


@inner_kernel
def _update_code(s: State, difference: float, information: float, period_s: float) -> None:
    # A front end narrower than assumed lowers the slope and the noise of early minus late alike.
    noise_ratio = s.difference_noise_power / s.noise_power
    slope_ps = s.code_slope_ps * min(max(noise_ratio / s.code_noise_ratio, 0.2), 1.1)
    error_s = difference / slope_ps
    weight = information * slope_ps**2 / noise_ratio
    s.code_sum += weight * (s.code_offset_s + error_s)
    s.code_weight += weight
    spread = s.code_variance_s2 + 1.0 / weight
    s.jumps += s.locked and error_s**2 > 49.0 * spread and s.snr_age_s > 0.1
    gain = s.dll_radps * period_s if s.dll_radps > 0.0 else s.code_variance_s2 / spread
    drift_gain_ps = s.code_cross_s / spread
    s.code_offset_s += gain * error_s
    s.code_drift += drift_gain_ps * error_s
    s.code_drift_variance -= drift_gain_ps * s.code_cross_s
    s.code_cross_s *= 1.0 - s.code_variance_s2 / spread
    s.code_variance_s2 += gain * (gain * spread - 2.0 * s.code_variance_s2)
