"""Calls in a worker process: the same results, plain errors, and nothing left running."""

import os
import signal
import subprocess
import sys
import threading
import time
from functools import partial

import numpy as np
import pandas as pd
import psutil
import pytest
from threadpoolctl import threadpool_info

from benchmarks.shared import ROOT
from expectations.errors import MnarError
from flows.engine import local, workers
from flows.engine.deadline import current_deadline
from flows.engine.local import LocalExecutor
from tests.helpers import assert_gone, manifest, refreshed, refreshed_on_server, registry

pytestmark = pytest.mark.slow


def with_a_worker():
    executor = LocalExecutor(2, current_deadline())
    executor.expect(10**6)
    return executor


def one(executor, function, *arguments):
    """A lone call goes to the worker."""
    return next(executor.map([partial(function, *arguments)]))


def running_workers():
    return {child for child in psutil.Process().children() if "--pipe" in child.cmdline()}


@pytest.fixture(scope="module")
def executor():
    with with_a_worker() as shared:
        yield shared


class Unloadable:
    def __reduce__(self):
        return float, ("ZQXTEXT",)


def test_a_worker_is_quiet_and_has_one_blas_thread(executor):
    assert one(executor, os.getpid) != os.getpid()
    assert one(executor, print, "a library's chatter") is None
    assert one(executor, os.getenv, "DO_NOT_TRACK") == "1"
    assert {pool["num_threads"] for pool in one(executor, threadpool_info)} == {1}
    os.kill(one(executor, os.getpid), signal.SIGINT)
    columns = np.asfortranarray(np.arange(60_000.0).reshape(-1, 3))
    assert np.array_equal(one(executor, np.copy, columns), columns)


@pytest.mark.parametrize(
    ("call", "said"),
    [
        ((float, "ZQXTEXT"), "The work failed with ValueError"),
        ((id, threading.Lock()), ": pickling a call failed with TypeError"),
        ((id, Unloadable()), ": unpickling a call failed with ValueError"),
        ((threading.Lock,), ": pickling a result failed with TypeError"),
        ((Unloadable,), ": unpickling a result failed with ValueError"),
    ],
)
def test_an_error_says_what_failed_and_quotes_no_value(executor, call, said):
    with pytest.raises(MnarError, match=said) as raised:
        one(executor, *call)
    assert "ZQXTEXT" not in f"{raised.value} {raised.value.__cause__}"
    assert one(executor, abs, -1) == 1


def pid_beside(_):
    return os.getpid()


def test_a_call_that_is_too_large_to_copy_stays_here(executor, monkeypatch):
    monkeypatch.setattr(local, "MAX_CALL_BYTES", 100_000)
    assert one(executor, pid_beside, np.ones(100_000)) == os.getpid()


def die_while_answering():
    """Half of a message, as when the system kills a worker that is writing its result."""
    frame = sys._getframe()
    while "result_queue" not in frame.f_locals:
        frame = frame.f_back
    os.write(frame.f_locals["result_queue"]._writer.fileno(), b"\0\0\1\0half")
    os.kill(os.getpid(), signal.SIGKILL)


def test_a_killed_worker_is_a_plain_error():
    with with_a_worker() as executor, pytest.raises(MnarError, match="its process was killed"):
        one(executor, die_while_answering)


def test_the_deadline_ends_a_worker_that_passes_no_checkpoint():
    before = running_workers()
    with with_a_worker() as executor:
        started = running_workers() - before
        executor.deadline.minutes, executor.deadline.started = 0.005, time.time()
        with pytest.raises(MnarError, match="max_minutes"):
            list(executor.map([partial(pid_beside, np.ones(10**6))] * 10**6))
        assert started
        assert_gone(started, seconds=0)


SCRIPT = """
import os, sys
print("the script ran", flush=True)
from flows.engine.deadline import current_deadline
from flows.engine.local import LocalExecutor
executor = LocalExecutor(2, current_deadline())
executor.expect(10**6)
print(next(executor.map([os.getpid])), flush=True)
sys.stdin.read()
"""


def test_workers_run_no_code_of_the_users_and_die_with_their_parent(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    (folder := tmp_path / "current").mkdir()
    for name in ("tasks", "joblib", "threading", "multiprocessing"):
        (folder / f"{name}.py").write_text("raise SystemExit('the wrong module')")
    with psutil.Popen(
        [sys.executable, tmp_path / "script.py"],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as run:
        assert run.stdout.readline() == "the script ran\n"
        worker, children = int(run.stdout.readline()), run.children()
        run.kill()
        assert worker in [child.pid for child in children]
        assert_gone(children)
        assert run.stdout.read() == ""


def test_a_release_is_the_same_to_the_bit_with_workers(server, tmp_path, monkeypatch):
    table = registry(n=1500)
    options = {"outcome": "died", "mnar": ["pulse"], "centre": "ward", "curves": True}
    spec = "[imputation]\ndraws = 3\n[model]\nfolds = 2"
    alone, used, run = refreshed(tmp_path / "a", table, spec, **options), [], local._Worker.run
    monkeypatch.setattr(local, "MIN_CELLS_FOR_PROCESSES", 0)
    monkeypatch.setattr(workers, "cores", lambda: 2)
    monkeypatch.setattr(local._Worker, "run", lambda *given: used.append(given) or run(*given))
    before = running_workers()
    spread = refreshed_on_server(tmp_path / "b", table, spec, **options)
    assert used
    assert running_workers() == before
    for name in (name for name in manifest(alone)["files"] if name.endswith(".parquet")):
        both = (pd.read_parquet(release / name) for release in (spread, alone))
        pd.testing.assert_frame_equal(*both, check_exact=True)
