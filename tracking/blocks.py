"""Samples as the correlator takes them: 16-bit integers, converted once for all channels."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gnssrx.core.jit import vector_kernel
from gnssrx.core.stream import Samples, SampleStream
from gnssrx.tracking.shorts import WIDTH

MARGINS_S = (0.25e-3, 1.25e-3)  # samples that a channel needs before and after its span
_RMS_COUNTS = 1448.0  # of I + jQ: clipping is 30 dB above, and rounding over 60 dB below
_LEVEL_SAMPLES = 2048


@dataclass(frozen=True)
class Block:
    """All that is needed of the segments that start before ``until_s``."""

    samples: NDArray[np.int16]
    step: float  # the value of one count
    first_sample: int
    until_s: float


class BlockReader:
    """Serves one span. Its first samples set the scale, so it may be cut into any blocks."""

    def __init__(self, stream: SampleStream):
        self._stream, self._step = stream, 0.0

    def read(self, from_s: float, until_s: float) -> Block:
        rate_hz = self._stream.sample_rate_hz
        first = max(int((from_s - MARGINS_S[0]) * rate_hz), 0)
        last = int((until_s + MARGINS_S[1]) * rate_hz) + 2 * WIDTH
        samples = self._stream.read(first, last - first)
        self._step = self._step or _rms(samples) / _RMS_COUNTS
        counts = np.empty(samples.shape, np.int16)
        _quantise(samples.ravel(), np.float32(1.0 / (self._step or 1.0)), counts.ravel())
        return Block(counts, self._step, first, until_s)


def _rms(samples: Samples) -> float:
    """Of the first samples after any gap; 0 if there is nothing but gap."""
    start = 0 if samples[:, :1].any() else int(samples.any(axis=0).argmax()) if samples.size else 0
    head = samples[:, start : start + _LEVEL_SAMPLES].astype(float)
    return float(np.sqrt((head**2).sum() / max(np.count_nonzero(head.any(axis=0)), 1)))


@vector_kernel
def _quantise(values: NDArray[np.float32], gain: np.float32, out: NDArray[np.int16]) -> None:
    limit = np.float32(32767.0)
    for n in range(len(values)):
        out[n] = np.int32(np.rint(min(max(values[n] * gain, -limit), limit)))
