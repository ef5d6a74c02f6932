"""`mnar serve`: a Prefect server with its UI, and the flows' deployments, in one process tree."""

import asyncio
import os
import re
import signal
import threading
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import psutil

from expectations.errors import AbsentExtractError, UsageError
from expectations.spec_file import load_spec, parse_spec
from flows import notifying
from flows.cli import terminal
from flows.cli.launch import QUIET, start_server
from flows.engine import report_links
from flows.engine.homes import home_for_serving
from flows.engine.proxy import spare_loopback
from flows.engine.redaction import without_values
from tasks.release.store import Store

# Each flow has separate places, so that refreshes queue in Prefect and never hold up a score.
PLACES = {"refresh": 1, "compare": 1, "score": 2}
POLL_SECONDS = 2
GRACE_SECONDS = 5


def serve(
    extract: Path,
    out: Path,
    spec: Path | None,
    flags: dict[str, Any],
    cron: str,
    timezone: str,
    port: int,
    name: str = "",
) -> None:
    """Serve until Ctrl-C. `flags` are the flows' further arguments."""
    where = {"extract": extract, "out": out} | ({"spec": spec} if spec else {})
    paths = {role: str(path.expanduser().absolute()) for role, path in where.items()}
    stated = load_spec(paths["spec"]) if spec else None
    if stated and stated.notify.url:
        notifying.remember(paths["spec"], stated)
    name = name or (stated.name if stated else _name_after(extract))
    parse_spec({"name": name}, "--name")
    _check_timezone(timezone)
    if timezone != "UTC" and not cron:
        raise UsageError(f"--timezone {timezone} is a schedule's, and there is no --cron.")
    Store(Path(paths["out"])).require_folder()
    os.environ.update(QUIET, MNAR_SERVED_BY=str(os.getpid()))
    spare_loopback()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell may have had it ignored
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        home = stack.enter_context(home_for_serving(Path(paths["out"])))
        os.chdir(home)  # Prefect puts the working directory on each run's import path
        if server := start_server(stack, port, home):
            os.environ[report_links.ORIGIN] = server.origin
        stack.callback(_end_runs, spare=server.process.pid if server else None)
        with terminal.step("Start Prefect"):
            from flows.cli import deployments
            from flows.engine.connection import require_server

            served = deployments.of_registry(name, paths, flags, cron, timezone)
            if server:
                server.wait()
            else:
                require_server()
                deployments.refuse_clash(served.values())
            runners = [_runner(name, PLACES[flow], served[flow]) for flow in served]
        terminal.say(f"Serving {', '.join(d.full_name for d in served.values())}.")
        terminal.say(
            f"Schedule: {cron} ({timezone})" if cron else "No schedule: start runs from the UI."
        )
        _warn_if_absent(paths["extract"])
        if server:
            terminal.say(f"UI: {server.origin}/v2/", "bold")
        # Until the runners are up, SIGTERM is only noted: Python drops an interrupt that lands in
        # a finaliser, and their imports set off a collection.
        terminated = threading.Event()
        signal.signal(signal.SIGTERM, lambda *_: terminated.set())
        terminal.say("Press Ctrl-C to stop.")
        asyncio.run(_run(runners, terminated))


def _runner(name: str, places: int, deployment: Any) -> Any:
    from prefect.runner import Runner

    runner = Runner(
        name=f"mnar-{name}", limit=places, query_seconds=POLL_SECONDS, prefetch_seconds=0
    )
    runner.add_deployment(deployment)
    return runner


async def _run(runners: list[Any], terminated: threading.Event) -> None:
    running = [asyncio.create_task(runner.start()) for runner in runners]
    await asyncio.sleep(0)  # in which each takes SIGTERM for itself alone
    signal.signal(signal.SIGTERM, signal.getsignal(signal.SIGINT))
    try:
        if not terminated.is_set():
            await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in running:
            task.cancel()
        await asyncio.wait(running)
    for task in running:
        if not task.cancelled():
            task.result()


def _warn_if_absent(extract: str) -> None:
    """It may yet arrive, so this is no reason to stop."""
    from tasks.ingest.arrival import newest_match
    from tasks.ingest.readers import extract_files

    try:
        extract_files(newest_match(extract))
    except (AbsentExtractError, OSError) as error:
        terminal.say(f"Warning: {without_values('Finding the extract', error)}", "yellow")


def _check_timezone(timezone: str) -> None:
    try:
        ZoneInfo(timezone)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise UsageError(f"--timezone {timezone}: give a name such as Europe/Paris.") from None


def _name_after(extract: Path) -> str:
    return re.sub(r"[*?\[\]/%&<>]", "", extract.name.split(".")[0]).strip("-_ ") or "registry"


def _end_runs(spare: int | None) -> None:
    """Stop this process's children, which are the runs in progress."""
    children = [child for child in psutil.Process().children() if child.pid != spare]
    runs = list(children)
    for child in children:  # on Windows the server is itself a child of Python's launcher
        with suppress(psutil.NoSuchProcess):
            runs += child.children(recursive=True)
    for run in runs:
        with suppress(psutil.NoSuchProcess):
            run.terminate()
    for run in psutil.wait_procs(runs, timeout=GRACE_SECONDS)[1]:
        with suppress(psutil.NoSuchProcess):
            run.kill()
