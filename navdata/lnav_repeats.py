"""Words 3 to 10 of some LNAV subframes from their repeats, or nothing if they are in doubt."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gnssrx.navdata.combining import (
    MAX_LLR,
    MAX_RISK,
    Soft,
    align_repeats,
    calibrate,
    change_nats,
)
from gnssrx.navdata.history import History
from gnssrx.navdata.lnav_sync import KNOWN, OPENING
from gnssrx.navdata.lnav_trellis import bit_probabilities
from gnssrx.navdata.lnav_words import COLUMNS, body_data

_ROW = 310  # a subframe, the two zeros before it and the preamble after it
_BODY = slice(62, 302)
_ANCHORS = MAX_LLR * np.concatenate([KNOWN, np.zeros(238), OPENING])
_ISSUE = ((0, 150), (1, 0), (2, 210))  # subframe and symbol at which the issue of data starts

_CHANGE_NATS = math.log(30 / 7200)  # a new ephemeris comes about every two hours
_HOPELESS_LLR = 9.0  # with a mean below this, some word is sure to be in doubt
_MAX_CORRECTED_NATS = 12.0  # noise does not make symbols this wrong, so something else did


@dataclass(frozen=True)
class Outcome:
    data: tuple[int, ...] = ()  # 192 bits for each subframe; empty if in doubt
    first: int = 0  # the first repeat that they come from
    stale: int = 0  # this many repeats, from the first, hold an earlier content


def decode_repeats(history: History, starts: list[int], subframes: int) -> Outcome:
    """Decode ``subframes`` consecutive subframes that begin at each of ``starts``."""
    rows = _aligned(history, starts, subframes)
    if len(rows) == 1:
        return Outcome(_decode(rows, history.hazard))
    changes = change_nats(rows.reshape(len(rows), -1, 30)) + _CHANGE_NATS
    if changes.max() > 3.0:
        stale = int(changes.argmax()) + 1
        later = decode_repeats(history, starts[stale:], subframes)
        return Outcome(later.data, stale + later.first, stale + later.stale)
    if not (data := _decode(rows, history.hazard)):
        return Outcome()

    # Words of two ephemerides must not be mixed, as they could be if gaps hid the change.
    if subframes == 3:
        changes += _other_issue_nats(rows)
    if changes.max() < math.log(MAX_RISK):
        return Outcome(data)
    split = int(changes.argmax()) + 1
    if (later := decode_repeats(history, starts[split:], subframes)).data:
        return Outcome(later.data, split + later.first)
    return Outcome(decode_repeats(history, starts[:split], subframes).data)


def _aligned(history: History, starts: list[int], subframes: int) -> Soft:
    """True LLRs with the carrier's sign taken out; axes: repeat, subframe, symbol."""
    rows = np.empty((len(starts), subframes, 240))
    raw = np.empty_like(rows)
    for subframe in range(subframes):
        llr, hazard = history.rows([start + 300 * subframe - 2 for start in starts], _ROW)
        rows[:, subframe] = align_repeats(llr, hazard, _ANCHORS, _BODY)[:, _BODY]
        raw[:, subframe] = llr[:, _BODY]
    agreement = np.abs(raw) * np.sign(rows) * np.sign(rows.sum(axis=0))
    gain = calibrate(agreement.reshape(len(rows), -1, 30))
    return rows * np.repeat(gain, 30, axis=-1).reshape(rows.shape)


def _decode(rows: Soft, hazard: float) -> tuple[int, ...]:
    total = np.clip(rows.sum(axis=0), -MAX_LLR, MAX_LLR)
    if np.abs(total).mean(axis=1).min() < _HOPELESS_LLR:
        return ()
    data, risk, ones = [], 0.0, np.empty(240)
    for llr in total:
        bit_probabilities(llr, COLUMNS, hazard, ones)
        sent = ones > 0.5
        # A wrong word has at least four wrong symbols.
        risk += float(np.minimum(ones, 1.0 - ones).sum()) / 4
        corrected = np.maximum(np.where(sent, llr, -llr), 0.0).reshape(8, 30).sum(axis=1)
        if not risk < MAX_RISK or corrected.max() > _MAX_CORRECTED_NATS:
            return ()
        data.append(body_data(sent.astype(np.uint8)))
    return tuple(data)


def _other_issue_nats(rows: Soft) -> NDArray[np.float64]:
    """For each split of the repeats, the evidence that one side has another issue of data."""
    parts = np.stack([rows[:, subframe, start : start + 8] for subframe, start in _ISSUE])
    agreement = (parts * np.sign(parts.sum(axis=1, keepdims=True))).sum(axis=0)
    before = np.cumsum(agreement, axis=0)
    sides = np.stack([before[:-1], before[-1] - before[:-1]])
    odds = np.expm1(np.log1p(np.exp(-np.clip(sides, -MAX_LLR, MAX_LLR))).sum(axis=-1)) / 255
    return np.log(odds.sum(axis=0) / 2)
