"""The one way in which kernels are compiled: cached on disk and free of the GIL."""

import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast
from zlib import crc32

import numba
from numba.core import event

from gnssrx.core.first_use import FIRST_USE

F = TypeVar("F", bound=Callable[..., object])

_IMPORT = re.compile(rb"^from (gnssrx[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)

event.register("numba:compile", FIRST_USE)


def kernel(function: F) -> F:
    """Compile with strict IEEE arithmetic, for phases, times and anything that may be NaN."""
    return _compiled(function, fastmath=False)


def vector_kernel(function: F) -> F:
    """Compile with reordered arithmetic, which sums need in order to vectorise. No NaN."""
    return _compiled(function, fastmath=True)


def _compiled(function: F, fastmath: bool) -> F:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    try:
        dispatcher: Any = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the installation nor the home folder can be written
        FIRST_USE.cached = False
        return cast(F, numba.njit(**options)(function))
    # numba watches only a kernel's own file, and would keep old callees and constants of others.
    index = getattr(getattr(dispatcher, "_cache", None), "_cache_file", None)
    if index is not None:
        index._source_stamp = index._source_stamp, _stamp(function.__module__)
    return cast(F, dispatcher)


@cache
def _stamp(module: str) -> int:
    """A checksum of the module's source, and of all that it imports from this package."""
    path = getattr(sys.modules.get(module), "__file__", None)
    if path is None:
        return 0
    source = Path(path).read_bytes()
    stamp = crc32(source)
    for package, names in _IMPORT.findall(source):
        members = (package + b"." + name for name in re.findall(rb"\w+", names))
        for name in map(bytes.decode, (package, *members)):
            if name in sys.modules and name != module:
                stamp = crc32(_stamp(name).to_bytes(4), stamp)
    return stamp
