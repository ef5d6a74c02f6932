"""Runs a flow from the command line: quietly, with progress, and with a server to report to."""

import os
from contextlib import ExitStack
from typing import Any

import flows
from expectations.errors import MnarError
from flows.cli import terminal
from flows.engine.progress import watcher
from flows.engine.server import LocalServer, home

# Prefect's own messages still reach its server, and only the terminal is spared.
QUIET = {
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",
    "PREFECT_LOGGING_HANDLERS_DEBUG_LEVEL": "CRITICAL",
}


def run_flow(name: str, **parameters: Any) -> Any:
    os.environ.update(QUIET)
    with ExitStack() as stack:
        with terminal.step("Start Prefect"):
            flow = _connected(name, stack)
        token = watcher.set(terminal.step)
        stack.callback(watcher.reset, token)
        return flow(**parameters)


def _connected(name: str, stack: ExitStack) -> Any:
    if os.environ.get("PREFECT_API_URL"):
        flow = getattr(flows, name)
        require_server()
        return flow
    # The server starts while this process imports. A Prefect profile must not redirect either.
    server = stack.enter_context(LocalServer())
    os.environ.update(server.settings, PREFECT_HOME=str(home()))
    flow = getattr(flows, name)
    from flows.engine.runtime import reporting_to

    stack.enter_context(reporting_to(server))
    return flow


def require_server() -> None:
    from prefect import get_client

    with get_client(sync_client=True) as client:
        if client.api_healthcheck() is not None:
            raise MnarError(
                "The Prefect server that PREFECT_API_URL names does not answer."
                " Start it, or unset the variable to use a private one."
            )
