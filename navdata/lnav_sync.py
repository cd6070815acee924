"""Frame sync and time of week for LNAV: the likeliest of all 30 million, and how sure it is."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from gnssrx.navdata.combining import MAX_LLR, MAX_RISK, Soft, align
from gnssrx.navdata.fields import to_bits, to_symbols
from gnssrx.navdata.history import History
from gnssrx.navdata.lnav_words import COLUMNS, COUNTS, PREAMBLE, SUBFRAME, closing_word

HEADER = 62  # the last two symbols of a subframe, and the first two words of the next
OPENING = to_symbols(to_bits(PREAMBLE, 10)).astype(np.float64)  # two zeros and the preamble
KNOWN = np.concatenate([OPENING, np.zeros(50), np.ones(2)])

_SUBFRAMES = 40  # the most that are looked at
_CYCLE = 320  # subframes after which the count's low six bits and the subframe number repeat
_CLIP = 30.0
_DERATING = 0.63  # the count must hold even if the LLRs are 2 dB too large
_NEEDED_NATS = -math.log(MAX_RISK)


@dataclass(frozen=True)
class Sync:
    start: int  # a pushed symbol that starts a subframe
    index: int  # of that subframe in its week


@cache
def _tables() -> tuple[NDArray[np.uint32], NDArray[np.float64]]:
    """The handover word is linear in its parts. Returns it for each subframe of the week, and as
    16 rows of symbols what the two flags and the last two bits of the telemetry word add to it.
    """
    counts = np.zeros(1, np.uint32)
    for bit in range(17):
        counts = np.concatenate([counts, counts ^ np.uint32(closing_word(1 << bit + 7, 0))])
    numbers = np.array([closing_word(number << 2, 0) for number in range(1, 6)], np.uint32)
    words = (np.roll(counts[:COUNTS], -1).reshape(-1, 5) ^ numbers).ravel()
    extras = [end << 30 | closing_word(flags << 5, end) for end in range(4) for flags in range(4)]
    return words, _symbols(np.array(extras, np.uint32))


def _symbols(words: NDArray[np.uint32]) -> NDArray[np.float64]:
    octets = words.astype(">u4")[..., None].view(np.uint8)
    return 1.0 - 2.0 * np.unpackbits(octets, axis=-1)


def handover_options(index: int) -> NDArray[np.float64]:
    """The 16 forms that symbols 28 to 59 of subframe ``index`` can take."""
    words, extras = _tables()
    return extras * _symbols(words[index % COUNTS, None])


def _log_sum(nats: Soft) -> float:
    top = float(nats.max(initial=-1e300))
    return top + math.log(np.exp(nats - top).sum() + 1e-300)


def _log_cosh(half: Soft) -> Soft:
    size = np.abs(half)
    return size + np.log1p(np.exp(-2.0 * size)) - math.log(2.0)


def _offset_nats(llr: Soft) -> Soft:
    """For each offset, the evidence of the known symbols over random ones; any sign each time."""
    half = np.clip(llr, -_CLIP, _CLIP) / 2
    cost = _log_cosh(half)
    count = len(llr) - HEADER + 1
    opening = np.correlate(half, OPENING)[:count]
    closing = (half[:-1] + half[1:])[HEADER - 2 :]
    spent = np.correlate(cost, np.abs(KNOWN))
    steady, slipped = (np.exp(_log_cosh(opening + sign * closing) - spent) for sign in (1, -1))
    return np.log(0.99 * steady + 0.01 * slipped + 1e-4).reshape(-1, SUBFRAME).sum(axis=0)


@cache
def _dual_code() -> NDArray[np.float64]:
    """The 64 sums of a word's parity checks, over its 30 symbols and the two before."""
    columns = np.concatenate([COLUMNS, 1 << np.arange(5, -1, -1)])
    return (np.bitwise_count(columns[:, None] & np.arange(64)) & 1).astype(np.float64)


def _parity_nats(llr: Soft) -> float:
    """The evidence that words start at ``llr[2]``, over random symbols."""
    soft = np.tanh(sliding_window_view(llr, 32)[::30] / 2)
    size = np.exp(np.log(np.abs(soft) + 1e-30) @ _dual_code())
    ratios = (size * (1.0 - 2.0 * ((soft < 0) @ _dual_code() % 2))).sum(axis=1)
    return float(np.log(0.99 * np.maximum(ratios, 0.0) + 0.01).sum())


def _count(llr: Soft) -> tuple[int, float, float]:
    """From rows of symbols 28 to 59: the first row's subframe, its evidence over random symbols,
    and its lead over all other subframes together.
    """
    words, extras = _tables()
    half, steps = np.clip(llr, -_CLIP, _CLIP) / 2, np.arange(len(llr))
    low = np.r_[13:19, 21:24]  # these repeat each cycle, and are inverted after a 1 (symbol 29)
    pattern = _symbols(words[: _CYCLE + len(llr)])[:, low]
    low_sum = sliding_window_view(pattern @ half[:, low].T, len(llr), axis=0)[:_CYCLE]
    low_nats = _log_cosh(np.trace(low_sum, axis1=1, axis2=2) + half[:, 1].sum())
    ranked = np.argsort(-low_nats)
    best = ranked[:8][low_nats[ranked[:8]] > low_nats[ranked[0]] - 25.0]

    indices = (best[:, None] + np.arange(0, COUNTS, _CYCLE)).ravel()
    sent = _symbols(words[(indices[:, None] + steps) % COUNTS])
    nats = np.einsum("imb,mb->ib", sent, half) @ extras.T
    winner = int(nats.max(axis=1).argmax())
    top = nats[winner].max()
    others = _DERATING * (np.delete(nats, winner, axis=0) - top)
    untried = _DERATING * (low_nats[ranked[len(best) :]] - low_nats[indices[winner] % _CYCLE])
    evidence = top - _log_cosh(half).sum() - math.log(COUNTS * len(extras))
    return int(indices[winner]), evidence, -np.logaddexp(_log_sum(others), _log_sum(untried))


def find_sync(history: History, since: int) -> Sync | None:
    """Where subframes start and which they are, if the symbols from ``since`` on make it sure."""
    since = max(since, history.count - _SUBFRAMES * SUBFRAME)
    first = since - HEADER + 1
    rounds = -((first - history.count) // SUBFRAME)
    llr = history.llr(first, rounds * SUBFRAME + HEADER - 1)
    llr[: since - first] = 0.0
    nats = _offset_nats(llr)
    ranked = np.argsort(-nats)
    if nats[ranked[0]] < 6.0:
        return None

    # Data can mimic a preamble, so the close rivals have to show a count as well.
    found = {}
    for offset in ranked[:3][nats[ranked[:3]] > nats[ranked[0]] - 10.0]:
        starts = range(first + offset, history.count - 30, SUBFRAME)
        headers, hazard = history.rows(starts, HEADER)
        headers[np.add.outer(starts, np.arange(HEADER)) < since] = 0.0
        index, evidence, lead = _count(align(headers, hazard, MAX_LLR * KNOWN)[:, 30:])
        found[int(offset)] = Sync(starts[0] + 2, index), lead
        nats[offset] += evidence
    best = max(found, key=lambda offset: nats[offset])
    sync, lead = found[best]
    if lead < _NEEDED_NATS:
        return None

    # Parity speaks against noise and against all but the ten offsets that are whole words away.
    words_nats = max(_parity_nats(llr[best % 30 :]), 0.0)
    rivals = nats - np.where(np.arange(SUBFRAME) % 30 == best % 30, 0.0, words_nats)
    rivals[best] = math.log(SUBFRAME) - words_nats
    return sync if nats[best] - _log_sum(rivals) >= _NEEDED_NATS else None


def header_nats(llr: Soft, index: int) -> tuple[float, float]:
    """From the `HEADER` symbols that should open subframe ``index``: the evidence that they do,
    over random symbols, and the evidence for a positive sign.
    """
    half = np.clip(llr, -_CLIP, _CLIP) / 2
    nats = handover_options(index) @ half[30:] + half[:10] @ OPENING
    upright, inverted = float(nats.max()), float(-nats.min())
    spent = _log_cosh(half)
    evidence = max(upright, inverted) - spent[:10].sum() - spent[30:].sum() - math.log(32.0)
    return evidence, upright - inverted
