"""The words of some subframes from their repeats, or nothing if they are in doubt."""

import math
from dataclasses import dataclass

import numpy as np

from gnssrx.navdata.combining import (
    MAX_LLR,
    MAX_RISK,
    Soft,
    align_repeats,
    calibrate,
    change_nats,
)
from gnssrx.navdata.history import History
from gnssrx.navdata.subframes import SUBFRAME, SubframeCode

_CHANGE_NATS = math.log(30 / 7200)  # a new ephemeris comes about every two hours
_HOPELESS_LLR = 9.0  # with a mean below this, some word is sure to be in doubt
_MAX_CORRECTED_NATS = 12.0  # noise does not make symbols this wrong, so something else did


@dataclass(frozen=True)
class Outcome:
    data: tuple[int, ...] = ()  # of each subframe; empty if in doubt
    first: int = 0  # the first repeat that they come from
    stale: int = 0  # this many repeats, from the first, hold an earlier content


def decode_repeats(
    code: SubframeCode, history: History, starts: list[int], subframes: range = range(1)
) -> Outcome:
    """Decode the ``subframes`` that are counted from each of ``starts``."""
    rows = _aligned(code, history, starts, subframes)
    if len(rows) == 1:
        return Outcome(_decode(code, rows, history.hazard))
    changes = change_nats(rows.reshape(len(rows), -1, rows.shape[-1])) + _CHANGE_NATS
    if changes.max() > 3.0:
        stale = int(changes.argmax()) + 1
        later = decode_repeats(code, history, starts[stale:], subframes)
        return Outcome(later.data, stale + later.first, stale + later.stale)
    if not (data := _decode(code, rows, history.hazard)):
        return Outcome()

    # Words of two contents must not be mixed, as they could be if gaps hid the change.
    if len(subframes) > 1:
        if not code.issue:  # such a message changes only at set times, which the caller minds
            return Outcome(data)
        changes += _other_issue_nats(code, rows)
    if changes.max() < math.log(MAX_RISK):
        return Outcome(data)
    split = int(changes.argmax()) + 1
    if (later := decode_repeats(code, history, starts[split:], subframes)).data:
        return Outcome(later.data, split + later.first)
    return Outcome(decode_repeats(code, history, starts[:split], subframes).data)


def _aligned(code: SubframeCode, history: History, starts: list[int], subframes: range) -> Soft:
    """True LLRs with the carrier's sign taken out; axes: repeat, subframe, word, symbol."""
    firsts = [start + SUBFRAME * index - code.lead for start in starts for index in subframes]
    shape = len(starts), len(subframes), -1
    llr, hazard = (table.reshape(shape) for table in history.rows(firsts, len(code.anchors)))
    rows = align_repeats(llr, hazard, MAX_LLR * code.anchors, code.body)[..., code.body]
    agreement = np.abs(llr[..., code.body]) * np.sign(rows) * np.sign(rows.sum(axis=0))
    return rows * calibrate(agreement)[..., None]


def _decode(code: SubframeCode, rows: Soft, hazard: float) -> tuple[int, ...]:
    total = np.minimum(np.maximum(rows.sum(axis=0), -MAX_LLR), MAX_LLR)
    if np.abs(total).mean(axis=(1, 2)).min() < _HOPELESS_LLR:
        return ()
    data, risk = [], 0.0
    for llr in total:
        sent, doubt = code.decode(llr, hazard)
        risk += doubt
        corrected = np.maximum(np.where(sent, llr, -llr), 0.0).sum(axis=1)
        if not risk < MAX_RISK or corrected.max() > _MAX_CORRECTED_NATS:
            return ()
        data.append(code.data(sent))
    return tuple(data)


def _other_issue_nats(code: SubframeCode, rows: Soft) -> Soft:
    """For each split of the repeats, the evidence that one side has another issue of data."""
    parts = np.stack([rows[:, subframe, word, :8] for subframe, word in code.issue])
    agreement = (parts * np.sign(parts.sum(axis=1, keepdims=True))).sum(axis=0)
    before = np.cumsum(agreement, axis=0)
    sides = np.stack([before[:-1], before[-1] - before[:-1]])
    odds = np.expm1(np.log1p(np.exp(-np.clip(sides, -MAX_LLR, MAX_LLR))).sum(axis=-1)) / 255
    return np.log(odds.sum(axis=0) / 2)
