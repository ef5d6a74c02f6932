"""Steps in a helper process: the same results, plain errors, and nothing left running."""

import os
import threading
import time

import pandas as pd
import psutil
import pytest

from expectations.errors import MnarError
from flows.engine import cores, workers
from flows.engine.deadline import Deadline
from flows.engine.helper import Call, Helper
from tests.helpers import assert_gone, manifest, refreshed_on_server, registry


def call(function, *arguments):
    return Call("The step", function, arguments, Deadline(None, 0.0))


def test_a_helper_redacts_its_errors_and_ends_with_its_input():
    helper = Helper()
    try:
        assert helper.run(call(os.getpid)) != os.getpid()
        assert helper.run(call(print, "a library's chatter")) is None
        with pytest.raises(MnarError, match="ValueError") as raised:
            helper.run(call(float, "ZQXTEXT"))
        assert "ZQXTEXT" not in str(raised.value)
        process = psutil.Process(helper.process.pid)
        threading.Timer(0.2, helper.process.stdin.close).start()
        with pytest.raises(MnarError, match="its process was killed"):
            helper.run(call(time.sleep, 60))
        assert_gone([process])
    finally:
        helper.close()


def test_the_flows_own_core_works_only_while_the_flow_waits():
    one, done = cores.Cores(1), threading.Event()
    thread = threading.Thread(target=one.run, args=[call(done.set)])
    thread.start()
    assert not done.wait(0.2)
    with one.lending():
        assert done.wait(10)
    thread.join()


def test_a_release_is_the_same_to_the_bit_with_helpers(server, tmp_path, monkeypatch):
    table = registry(n=1500)
    options = {"outcome": "died", "mnar": ["pulse"], "centre": "ward", "curves": True}
    spec = "[imputation]\ndraws = 3\n[model]\nfolds = 2"
    alone, helped, run = refreshed_on_server(tmp_path / "a", table, spec, **options), [], Helper.run
    monkeypatch.setattr(cores, "HELPED_CELLS", range(10**6))
    monkeypatch.setattr(workers, "cores", lambda: 2)
    monkeypatch.setattr(Helper, "run", lambda self, own: helped.append(self) or run(self, own))
    spread = refreshed_on_server(tmp_path / "b", table, spec, **options)
    assert helped
    assert helped[0].process.poll() is not None
    for name in (name for name in manifest(alone)["files"] if name.endswith(".parquet")):
        both = (pd.read_parquet(release / name) for release in (spread, alone))
        pd.testing.assert_frame_equal(*both, check_exact=True)
