"""FFTW plans, each with buffers that fit the cache."""

import sys
import threading
from functools import cache
from importlib import machinery, util
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gnssrx.core.simd import aligned_zeros

PAD = 16  # complex values after each row: they repeat its start, so that loads need not wrap
_BATCH_POINTS = 2**14
_local = threading.local()
_loading = threading.Lock()


@cache
def _fftw() -> Any:
    """pyfftw's extension alone: the package also imports SciPy and Dask, which takes a second."""
    name, package = "pyfftw.pyfftw", util.find_spec("pyfftw")
    folders = package.submodule_search_locations if package else None
    spec = machinery.PathFinder.find_spec(name, folders) if folders else None
    if name not in sys.modules and spec and spec.loader:
        try:
            module = util.module_from_spec(spec)
            spec.loader.exec_module(module)
            return module.FFTW
        except ImportError:  # a build that needs the package to find its libraries
            pass
    import pyfftw

    return pyfftw.FFTW


def fast_length(least: int) -> int:
    """The first length from ``least`` on that is 2ⁿ or 5·2ⁿ."""
    power = max(256, 1 << (least - 1).bit_length())
    return power * 5 // 8 if power * 5 // 8 >= least else power


class Batch:
    """Transforms the rows of ``source`` into ``result``; both are interleaved I and Q."""

    def __init__(self, size: int, direction: str) -> None:
        self.rows = max(1, _BATCH_POINTS // size)
        self.source = aligned_zeros((self.rows, 2 * (size + PAD)))
        self.result = aligned_zeros((self.rows, 2 * (size + PAD)))
        views = (array.view(np.complex64)[:, :size] for array in (self.source, self.result))
        with _loading:
            plan = _fftw()
        # An estimated plan costs nothing to make and rounds the same way on every run.
        self.execute = plan(*views, (1,), direction, ("FFTW_ESTIMATE",)).execute


def batch(size: int, direction: str) -> Batch:
    """This thread's plan."""
    plans = _local.__dict__.setdefault("plans", {})
    if (size, direction) not in plans:
        plans[size, direction] = Batch(size, direction)
    return plans[size, direction]


def forward(rows: NDArray[np.complex64]) -> NDArray[np.complex64]:
    """The spectrum of each row, followed by its first ``PAD`` values."""
    count, size = rows.shape
    plan = batch(size, "FFTW_FORWARD")
    spectra = np.empty((count, size + PAD), np.complex64)
    for first in range(0, count, plan.rows):
        some = rows[first : first + plan.rows]
        plan.source.view(np.complex64)[: len(some), :size] = some
        plan.execute()
        spectra[first : first + len(some)] = plan.result.view(np.complex64)[: len(some)]
    spectra[:, size:] = spectra[:, :PAD]
    return spectra
