"""The one way in which kernels are compiled: cached on disk and free of the GIL."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., object])


def kernel(function: F) -> F:
    """Compile with strict IEEE arithmetic, for phases, times and anything that may be NaN."""
    return cast(F, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def vector_kernel(function: F) -> F:
    """Compile with reordered arithmetic, which sums need in order to vectorise. No NaN."""
    compile_ = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=True)
    return cast(F, compile_(function))
