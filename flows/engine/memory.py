"""Returns freed memory to the system between steps.

glibc keeps what one thread has freed where no other thread can use it, which would add a gigabyte
to the peak of a long extract's refresh.
"""

import ctypes
import gc
import sys

import psutil
import pyarrow as pa

# A smaller process is not worth a collection's time.
WORTH_BYTES = 1_000_000_000


def hand_back() -> None:
    if psutil.Process().memory_info().rss < WORTH_BYTES:
        return
    gc.collect()
    pa.default_memory_pool().release_unused()
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)
