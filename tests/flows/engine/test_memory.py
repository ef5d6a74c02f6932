import os
import platform
import subprocess
import sys

import pytest

PAGE_FAULTS = """
import resource
import numpy as np
from flows.engine.calls import prepare_worker

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        [np.ones(200_000) for _ in range(16)]  # more than fit in the holes that imports leave
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

as_started = faults()
prepare_worker()
print(as_started, faults())
"""


@pytest.mark.slow
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it is a setting of glibc")
def test_a_worker_reuses_freed_memory_though_dask_starts_it_with_orders_not_to():
    as_dask_does = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    printed = subprocess.check_output([sys.executable, "-c", PAGE_FAULTS], env=as_dask_does)
    as_started, prepared = map(int, printed.split())
    assert prepared < as_started / 10
