"""Runs a flow from the command line: quietly, with progress, and with a server to report to."""

import atexit
import gc
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from importlib import import_module
from pathlib import Path
from typing import Any

import flows
from flows import notifying
from flows.cli import terminal
from flows.engine import memory
from flows.engine.progress import watcher
from flows.engine.server import LocalServer
from flows.engine.specs import loading_once, spec_at

# Prefect's messages still reach its server, and only the terminal is spared.
QUIET = {
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",
    "PREFECT_LOGGING_HANDLERS_DEBUG_LEVEL": "CRITICAL",
}


def run_flow(name: str, **parameters: Any) -> Any:
    """Check what can be checked at once, start a server if need be, and run the flow."""
    os.environ.update(QUIET)
    with loading_once(), ExitStack() as stack:
        with notifying.of_failure(parameters) if name == "refresh" else nullcontext():
            if parameters.get("spec"):  # a slip in it should not wait for a server to start
                spec_at(parameters["spec"])
            flow = stack.enter_context(launched(name))
        return flow(**parameters)


@contextmanager
def launched(name: str) -> Iterator[Any]:
    """The flow, which has a server and shows its steps until the block ends."""
    os.environ.update(QUIET)
    atexit.register(gc.freeze)  # or the last collection takes a second
    with ExitStack() as stack:
        with terminal.step("Start Prefect"), memory.importing():
            flow = _connected(name, stack)
        stack.callback(watcher.reset, watcher.set(terminal.step))
        yield flow


def start_server(
    stack: ExitStack, port: int | None = None, home: Path | None = None
) -> LocalServer | None:
    """A local server that ends with the `stack`, unless a team's is named.

    This process and its children are pointed at it, whatever a Prefect profile says.
    """
    if os.environ.get("PREFECT_API_URL"):
        return None
    server = stack.enter_context(LocalServer(port, home))
    if server.remark:
        terminal.say(server.remark, "yellow")
    os.environ.update(server.settings, PREFECT_HOME=str(server.home))
    return server


def _connected(name: str, stack: ExitStack) -> Any:
    server = start_server(stack)  # it starts while this process imports the flow
    flow = getattr(flows, name)
    if server:
        from flows.engine.connection import reporting_to

        if name != "score":  # the server takes longer than our imports, so there is time for this
            import_module("great_expectations")
        stack.enter_context(reporting_to(server))
    return flow
