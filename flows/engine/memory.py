"""Keeps Python's collector and the C library's allocator from costing time or memory."""

import ctypes
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import psutil

# A smaller process is not worth a collection's time.
WORTH_BYTES = 1_000_000_000


# glibc's M_TRIM_THRESHOLD and M_MMAP_THRESHOLD, in bytes.
_KEEP_FREED = {-1: 2**26, -3: 2**24}


def keep_freed() -> None:
    """Make glibc keep NumPy's temporaries for the next ones, which saves a fifth of a fit.

    It saves two thirds on a Dask worker, which is started with orders to keep next to nothing.
    """
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        for setting in _KEEP_FREED.items():
            libc.mallopt(*setting)


@contextmanager
def importing() -> Iterator[None]:
    """Round the heavy imports of a process that we started. They leave no garbage to collect."""
    keep_freed()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def hand_back() -> None:
    """Between steps. glibc keeps what one thread has freed where no other thread can use it."""
    if psutil.Process().memory_info().rss < WORTH_BYTES:
        return
    import pyarrow as pa

    gc.collect()
    pa.default_memory_pool().release_unused()
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)
