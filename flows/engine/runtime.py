"""What every flow runs inside: a server to report to, and quiet, reproducible numerics."""

import os
import re
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import psutil
from prefect import Flow, get_client
from prefect.client.schemas.filters import (
    TaskRunFilter,
    TaskRunFilterStartTime,
    TaskRunFilterState,
    TaskRunFilterStateType,
)
from prefect.client.schemas.objects import StateType
from prefect.events.worker import EventsWorker
from prefect.logging.handlers import APILogWorker
from prefect.runtime import flow_run
from prefect.settings import (
    PREFECT_API_AUTH_STRING,
    PREFECT_API_URL,
    get_current_settings,
    temporary_settings,
)
from threadpoolctl import threadpool_limits

from flows.engine.redaction import redacted
from flows.engine.server import LocalServer

P = ParamSpec("P")
R = TypeVar("R")

SETTLE_SECONDS = 3


class _SelfServedFlow(Flow[P, R]):
    """Where no server is set, a call starts a private one instead of Prefect's noisy default."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if get_current_settings().api.url:
            return super().__call__(*args, **kwargs)
        with LocalServer() as server, reporting_to(server):
            return super().__call__(*args, **kwargs)


def mnar_flow(verb: str) -> Callable[[Callable[P, R]], Flow[P, R]]:
    """Make a function the Prefect flow "mnar-<verb>", with its errors redacted."""

    def decorate(function: Callable[P, R]) -> Flow[P, R]:
        return _SelfServedFlow(
            redacted(f"The {verb}", _quietly(function)),
            name=f"mnar-{verb}",
            description=(function.__doc__ or "").split("\n\n")[0],
            flow_run_name=lambda: _run_name(verb),
            persist_result=False,
        )

    return decorate


def _run_name(verb: str) -> str:
    name = re.sub(r"[/%&<>]", "_", Path(flow_run.parameters["extract"]).name)
    return f"{verb} {name} {datetime.now(UTC):%Y-%m-%d %H:%M} UTC"


def _end_with(pid: int) -> None:
    """A run must not outlive the `mnar serve` that started it, however that ends."""
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(pid)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    os._exit(1)


def _quietly(function: Callable[P, R]) -> Callable[P, R]:
    @wraps(function)
    def quiet(*args: P.args, **kwargs: P.kwargs) -> R:
        if server := os.environ.get("MNAR_SERVED_BY"):
            threading.Thread(target=_end_with, args=[int(server)], daemon=True).start()
        # A library's warning may quote a cell, and ours are all in the release. Steps run side by
        # side, so BLAS gets one thread, which also makes its rounding the same on every worker.
        with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
            return function(*args, **kwargs)

    return quiet


@contextmanager
def reporting_to(server: LocalServer) -> Iterator[None]:
    """Send runs to a private server, and see its records complete before it is stopped."""
    server.wait()
    started = datetime.now(UTC)
    url = server.settings["PREFECT_API_URL"]
    with temporary_settings({PREFECT_API_URL: url, PREFECT_API_AUTH_STRING: server.password}):
        try:
            yield
        finally:
            with suppress(Exception):  # the run's result matters more than its record
                _settle(started)


def _settle(since: datetime) -> None:
    # The two workers are Prefect's internals; this is the only place that touches them.
    EventsWorker.drain_all(timeout=SETTLE_SECONDS)
    APILogWorker.drain_all(timeout=SETTLE_SECONDS)
    unfinished = TaskRunFilter(
        start_time=TaskRunFilterStartTime(after_=since),
        state=TaskRunFilterState(type=TaskRunFilterStateType(any_=[StateType.RUNNING])),
    )
    deadline = time.monotonic() + SETTLE_SECONDS
    with get_client(sync_client=True) as client:
        while time.monotonic() < deadline:
            time.sleep(0.1)
            if not client.read_task_runs(task_run_filter=unfinished, limit=1):
                return
