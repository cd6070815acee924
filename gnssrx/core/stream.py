"""What the stages ask of a source of samples, be it a file, a front end or the simulator."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gnssrx.core.errors import GnssrxError
from gnssrx.core.jit import inner_vector_kernel
from gnssrx.core.time import GpsTime

# Shape (2, n), C order: row 0 is I, row 1 is Q, and the signal is I + jQ. Any scale.
Samples = NDArray[np.float32]
Counts = NDArray[np.int16]  # the same, as the correlator takes them


class SamplesExpired(GnssrxError):
    """A live stream no longer holds the samples asked for."""


@dataclass(frozen=True)
class Gap:
    """Samples that never arrived.

    A known loss is filled with ``count`` zeros, so that the sample count stays the time. With
    ``count`` None the loss is of unknown length, and time jumps just before sample ``start``.
    """

    start: int
    count: int | None


class SampleStream(ABC):
    """Complex samples by index. *Stream time* is the index over the sample rate, in seconds."""

    sample_rate_hz: float
    center_frequency_hz: float  # the radio frequency that lies at 0 Hz in these samples
    bandwidth_hz: float | None = None  # two-sided, of the front end, if known
    sample_count: int | None = None  # None while the end is unknown
    start_time: GpsTime | None = None  # coarse time of sample 0, if metadata gives one
    live: bool = False  # samples arrive at their own pace and cannot be made to wait
    history_samples: int | None = None  # how far back a read may go; None is to the start

    @abstractmethod
    def read(self, start: int, count: int) -> Samples:
        """Samples ``start`` to ``start + count``, fewer only at the end; waits for live ones.

        Thread-safe, and a sample's value depends on its index alone, not on how reads are cut.
        """

    def read_counts(self, start: int, count: int, gain: np.float32) -> Counts:
        """What `read` gives, times ``gain`` and through `to_count`. A stream may do it faster."""
        samples = self.read(start, count)
        counts = np.empty(samples.shape, np.int16)
        _to_counts(samples.ravel(), gain, counts.ravel())
        return counts

    def gaps(self, start: int, count: int) -> list[Gap]:
        """The losses that touch samples already read."""
        return []

    def backlog_s(self, position: int) -> float:
        """How much live signal waits beyond sample ``position``."""
        return 0.0

    def notes(self) -> list[str]:
        """What the user should know about the samples read so far."""
        return []

    def close(self) -> None:  # noqa: B027 (most streams hold nothing)
        """Release files, sockets and threads."""


class ArrayStream(SampleStream):
    """Complex samples that are already in memory."""

    def __init__(self, samples: NDArray, sample_rate_hz: float, center_frequency_hz: float):
        self._samples = np.stack([samples.real, samples.imag]).astype(np.float32, copy=False)
        self.sample_rate_hz = sample_rate_hz
        self.center_frequency_hz = center_frequency_hz
        self.sample_count = len(samples)

    def read(self, start: int, count: int) -> Samples:
        return self._samples[:, start : start + count].copy()


@inner_vector_kernel
def to_count(value: np.float32) -> np.int32:
    limit = np.float32(32767.0)
    return np.int32(np.rint(min(max(value, -limit), limit)))


@inner_vector_kernel
def _to_counts(values: NDArray[np.float32], gain: np.float32, out: Counts) -> None:
    for n in range(len(values)):
        out[n] = to_count(values[n] * gain)
