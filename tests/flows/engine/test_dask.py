"""A real scheduler with two worker processes."""

import subprocess
import sys
import threading
import time
from contextlib import ExitStack
from pathlib import Path

import pandas as pd
import pytest

import flows
from expectations.errors import MnarError
from flows.engine.deadline import time_limit
from flows.engine.workers import executing
from tasks.imputation import filled_rows
from tests.helpers import QUICK, manifest, refreshed, registry

distributed = pytest.importorskip("distributed", reason="the dask extra is not installed")
pytestmark = pytest.mark.slow


def scheduler_alone():
    return distributed.LocalCluster(
        n_workers=0,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        silence_logs=50,
    )


@pytest.fixture
def cluster(tmp_path):
    with ExitStack() as stack:
        scheduler = stack.enter_context(scheduler_alone())
        command = [Path(sys.executable).with_name("dask"), "worker", scheduler.scheduler_address]
        command += ["--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
        processes = [
            subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) for _ in range(2)
        ]
        for process in processes:
            stack.callback(process.wait)
            stack.callback(process.kill)
        scheduler.wait_for_workers(2, timeout=60)
        yield scheduler, processes


def assert_same_tables(spread, alone):
    assert manifest(spread)["files"].keys() == manifest(alone)["files"].keys()
    for name in (name for name in manifest(alone)["files"] if name.endswith(".parquet")):
        pd.testing.assert_frame_equal(
            pd.read_parquet(spread / name), pd.read_parquet(alone / name), check_exact=True
        )


def on_dask(folder, like, address, **options):
    """Refresh the extract of the release `like` again. Workers need nothing of Prefect."""
    extract, spec = (like.parents[2] / name for name in ("extract.parquet", "spec.toml"))
    return flows.refresh.fn(extract, folder, spec, dask=address, **options).release


def test_results_equal_one_processs_though_a_worker_is_killed(cluster, tmp_path, monkeypatch):
    scheduler, processes = cluster
    address = scheduler.scheduler_address
    monkeypatch.setattr(filled_rows, "BLOCK_CELLS", 3000)
    monkeypatch.setattr(filled_rows, "BLOCK_ROWS", 500)
    table, options = registry(n=2000), {"outcome": "died", "mnar": ["pulse", "lactate"]}
    spec = QUICK.replace("[model]", "training_rows = 1000\n[refresh]\npart_rows = 1000\n[model]")
    long = refreshed(tmp_path / "b", table, spec, **options)
    assert "parts" in manifest(long)["notes"]
    assert_same_tables(on_dask(tmp_path / "a", long, address, **options), long)
    spec = "[imputation]\ndraws = 14\n[model]\nfolds = 2\n"
    alone = refreshed(tmp_path / "alone", table, spec, **options)
    finished = threading.Event()

    def kill_one_in_the_middle_of_a_task():
        while not finished.wait(0.01):
            workers = list(scheduler.scheduler.workers.values())
            if any((tmp_path / "spread").rglob("part-0.parquet")) and all(
                w.processing for w in workers
            ):
                return processes[0].kill()
        return None

    killer = threading.Thread(target=kill_one_in_the_middle_of_a_task)
    killer.start()
    try:
        spread = on_dask(tmp_path / "spread", alone, address, **options)
    finally:
        finished.set()
        killer.join()
    time.sleep(0.1)
    assert [process.poll() for process in processes] == [-9, None]
    assert_same_tables(spread, alone)

    extract = tmp_path / "alone/extract.parquet"
    flows.score.fn(extract, alone, tmp_path / "here.parquet")
    flows.score.fn(extract, alone, tmp_path / "there.parquet", dask=address)
    assert pd.read_parquet(tmp_path / "there.parquet").equals(
        pd.read_parquet(tmp_path / "here.parquet")
    )


def test_a_scheduler_that_is_gone_is_a_clear_error(monkeypatch):
    monkeypatch.setattr("flows.engine.cluster.CONNECT_SECONDS", 0.5)
    with scheduler_alone() as gone:
        address = gone.scheduler_address
    with pytest.raises(MnarError, match="No Dask scheduler"), executing(address):
        pass


def test_the_deadline_holds_when_no_worker_is_left(cluster, monkeypatch):
    monkeypatch.setattr("flows.engine.cluster.GRACE_SECONDS", 0.1)
    scheduler, processes = cluster
    with time_limit(None) as deadline, executing(scheduler.scheduler_address) as executor:
        for process in processes:
            process.kill()
        deadline.minutes, deadline.started = 0.01, time.time()
        with pytest.raises(MnarError, match="max_minutes"):
            list(executor.map([int]))
