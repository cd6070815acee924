"""From a channel's milliseconds to soft symbols, and the check on symbols that were predicted."""

import numpy as np
from numpy.typing import NDArray

_BACKLOG_MS = 120_000  # kept while the symbol edge is in doubt
_TRUST_NATS = 10.0


class SymbolFormer:
    """Holds soft milliseconds until the edge is certain, so that no early symbol is lost."""

    def __init__(self, overlay: NDArray[np.int8], symbol_ms: int):
        self._overlay = overlay[:symbol_ms]
        self._soft = np.zeros(0, np.float32)
        self._first_segment = 0

    def push(self, soft: NDArray[np.float32]) -> None:
        self._soft = np.concatenate([self._soft, soft])
        self._drop(max(len(self._soft) - _BACKLOG_MS, 0))

    def invert(self) -> None:
        """The carrier was turned by half a cycle: bring the held milliseconds into line."""
        self._soft = -self._soft

    def pull(self, edge_ms: int) -> tuple[int, NDArray[np.float64]]:
        """The number, counted from the edge, of the first finished symbol; and all their LLRs."""
        symbol_ms = len(self._overlay)
        self._drop(min((edge_ms - self._first_segment) % symbol_ms, len(self._soft)))
        first = -((edge_ms - self._first_segment) // symbol_ms)
        length = len(self._soft) // symbol_ms * symbol_ms
        llr = self._soft[:length].astype(np.float64).reshape(-1, symbol_ms) @ self._overlay
        self._drop(length)
        return first, llr

    def _drop(self, count: int) -> None:
        self._soft = self._soft[count:]
        self._first_segment += count


class PredictionCheck:
    """Compares predicted symbols with received ones, and says with which sign to wipe them off."""

    def __init__(self, sign: int):
        self.sign = sign  # 0: do not wipe
        self._nats = {1: 0.0, -1: 0.0}

    def update(self, llr: NDArray[np.float64], predicted: NDArray[np.int8]) -> None:
        agreement = 0.9 * predicted * np.tanh(llr / 2)
        for sign in (1, -1):
            evidence = float(np.log1p(sign * agreement).sum())  # against unrelated symbols
            self._nats[sign] = min(max(self._nats[sign] + evidence, -_TRUST_NATS), _TRUST_NATS)
            if self._nats[sign] >= _TRUST_NATS:
                self.sign = sign
        if self.sign and self._nats[self.sign] <= -_TRUST_NATS:
            self.sign = 0
