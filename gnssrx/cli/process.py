"""Process-wide tuning, which the command line may do and a library must not."""

import gc
import os
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # of glibc's mallopt
_LARGEST_BLOCK_BYTES = 32 << 20


def tune_process() -> None:
    """Call it before NumPy is imported."""
    # Our matrices are small, and idle BLAS threads spin.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    gc.set_threshold(20_000)  # imports make many objects and little garbage
    if sys.platform == "linux":
        import ctypes

        # Blocks of samples would otherwise go back to the system, and be faulted in anew each time.
        if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
            mallopt(_M_MMAP_THRESHOLD, _LARGEST_BLOCK_BYTES)
            mallopt(_M_TRIM_THRESHOLD, _LARGEST_BLOCK_BYTES)
