"""What every flow runs inside: a server to report to, and quiet, reproducible numerics."""

import os
import re
import threading
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from datetime import UTC, datetime
from functools import wraps
from inspect import signature
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import psutil
from prefect import Flow
from prefect.runtime import flow_run
from threadpoolctl import threadpool_limits

from expectations.errors import MnarError
from flows.engine import paths, run_log
from flows.engine.connection import connected
from flows.engine.redaction import printable, redacted
from flows.engine.specs import loading_once

P = ParamSpec("P")
R = TypeVar("R")

run_log.keep_plain()


# Given a run's parameters, something to enter wherever that run could fail.
Guard = Callable[[Mapping[str, Any]], AbstractContextManager[object]]


class _SelfServedFlow(Flow[P, R]):
    """Where no server is set, a call starts a private one instead of Prefect's noisy default."""

    guard: Guard

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with ExitStack() as stack:
            with self.guard(dict(zip(signature(self.fn).parameters, args, strict=False)) | kwargs):
                stack.enter_context(connected())
            return super().__call__(*args, **kwargs)


def mnar_flow(
    verb: str, guard: Guard = nullcontext, on_crashed: Sequence[Any] = ()
) -> Callable[[Callable[P, R]], Flow[P, R]]:
    """Make a function the Prefect flow "mnar-<verb>", with its errors redacted."""

    def decorate(function: Callable[P, R]) -> Flow[P, R]:
        safe = redacted(f"The {verb}", _quietly(_guarded(function, guard)))
        flow = _SelfServedFlow(
            _told_to_console(verb, safe),
            name=f"mnar-{verb}",
            description=(function.__doc__ or "").split("\n\n")[0],
            flow_run_name=lambda: _run_name(verb),
            persist_result=False,
            on_crashed=list(on_crashed),
        )
        flow.guard = guard
        return flow

    return decorate


def _run_name(verb: str) -> str:
    name = re.sub(r"[/%&<>]", "_", Path(paths.as_meant(flow_run.parameters["extract"])).name)
    return f"{verb} {name} {datetime.now(UTC):%Y-%m-%d %H:%M} UTC"


def _guarded(function: Callable[P, R], guard: Guard) -> Callable[P, R]:
    @wraps(function)
    def guarding(*args: P.args, **kwargs: P.kwargs) -> R:
        with loading_once(), guard(signature(function).bind(*args, **kwargs).arguments):
            return function(*args, **kwargs)

    return guarding


def _told_to_console(verb: str, function: Callable[P, R]) -> Callable[P, R]:
    """`mnar serve` shows how each of its runs ended."""

    def tell(text: str) -> None:
        if "MNAR_SERVED_BY" in os.environ:
            print(f"{datetime.now():%Y-%m-%d %H:%M} {printable(text)}", flush=True)

    @wraps(function)
    def telling(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            result = function(*args, **kwargs)
        except MnarError as error:
            tell(f"A {verb} run failed. {error}")
            raise
        tell(f"A {verb} run ended. {getattr(result, 'headlines', [''])[0]}")
        return result

    return telling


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
