"""Which Prefect server a flow reports to, and whether that server will have it."""

import os
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from http import HTTPStatus

import httpx
from prefect import context, get_client
from prefect.client.schemas.filters import (
    TaskRunFilter,
    TaskRunFilterStartTime,
    TaskRunFilterState,
    TaskRunFilterStateType,
)
from prefect.client.schemas.objects import StateType
from prefect.events.worker import EventsWorker
from prefect.logging.handlers import APILogWorker
from prefect.settings import (
    PREFECT_API_AUTH_STRING,
    PREFECT_API_KEY,
    PREFECT_API_URL,
    get_current_settings,
    temporary_settings,
)

from expectations.errors import MnarError
from flows.engine.proxy import spare_loopback
from flows.engine.server import LocalServer

SETTLE_SECONDS = 3


@contextmanager
def connected() -> Iterator[None]:
    """To the chosen server, or else to a private one that ends with the block."""
    spare_loopback()
    if url := chosen_server():
        with temporary_settings({PREFECT_API_URL: url}):
            require_server()
            yield
    else:
        with LocalServer() as server, reporting_to(server):
            if server.remark:
                warnings.warn(server.remark, stacklevel=1)
            yield


def chosen_server() -> str | None:
    """The URL that this process or its caller chose. One in a profile or a settings file is not."""
    current = get_current_settings().api.url
    by_caller = current != context.GLOBAL_SETTINGS_CONTEXT.settings.api.url
    if current and (by_caller or context.FlowRunContext.get() or context.TaskRunContext.get()):
        return current
    return os.environ.get("PREFECT_API_URL") or None


def require_server() -> None:
    """Raise an error that says what to do, unless the server answers and accepts us."""
    named = "The Prefect server that PREFECT_API_URL names"
    try:
        with get_client(sync_client=True) as client:
            if (silence := client.api_healthcheck()) is not None:
                raise silence
            client.read_flows(limit=1)  # the health check needs no credentials
            client.raise_for_api_version_mismatch()
    except httpx.HTTPStatusError as error:
        status = error.response.status_code
        if status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
            raise MnarError(
                f"{named} wants credentials, and has none or the wrong ones. Set"
                " PREFECT_API_AUTH_STRING to its name:password, or PREFECT_API_KEY to its key."
            ) from None
        raise MnarError(
            f"{named} answers with the status {status}. Check the address, which ends in /api."
        ) from None
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        if "CERTIFICATE_VERIFY_FAILED" in str(error):
            raise MnarError(
                f"{named} has a certificate that is not trusted here. Set PREFECT_API_SSL_CERT_FILE"
                " to that of the authority which signed it."
            ) from None
        raise MnarError(
            f"{named} does not answer. Start it, or unset the variable to use a private one."
        ) from None
    except (RuntimeError, ValueError):
        raise MnarError(
            f"{named} is no Prefect server of a version that suits this client. Check the address,"
            " which ends in /api, and the version."
        ) from None


@contextmanager
def reporting_to(server: LocalServer) -> Iterator[None]:
    """Send runs to a private server, and see its records complete before it is stopped."""
    server.wait()
    started = datetime.now(UTC)
    url = server.settings["PREFECT_API_URL"]
    with temporary_settings(
        {PREFECT_API_URL: url, PREFECT_API_AUTH_STRING: server.password, PREFECT_API_KEY: None}
    ):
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
