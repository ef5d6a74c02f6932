"""`mnar serve`: a Prefect server with its UI, and the flows' deployments, in one process tree."""

import asyncio
import os
import re
import signal
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import psutil

import flows
from expectations.errors import UsageError
from expectations.spec_file import load_spec
from flows.cli import terminal
from flows.cli.launch import QUIET, require_server
from flows.engine.server import LocalServer, home

# A refresh that overlaps the next waits for the folder's lock, and must leave room for a score.
RUNS_AT_ONCE = 3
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
) -> None:
    name = load_spec(spec).name if spec else _name_after(extract)
    _check_timezone(timezone)
    where = {"extract": extract, "out": out} | ({"spec": spec} if spec else {})
    paths = {role: str(path.expanduser().absolute()) for role, path in where.items()}
    os.environ.update(QUIET, MNAR_SERVED_BY=str(os.getpid()))
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell may have had it ignored
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        # Prefect puts the working directory on each run's import path.
        home().mkdir(mode=0o700, parents=True, exist_ok=True)
        os.chdir(home())
        server = (
            None if os.environ.get("PREFECT_API_URL") else stack.enter_context(LocalServer(port))
        )
        if server:
            os.environ.update(server.settings, PREFECT_HOME=str(home()))
        stack.callback(_end_runs, spare=server.process.pid if server else None)
        with terminal.step("Start Prefect"):
            deployments = _deployments(name, paths, flags, cron, timezone)
            server.wait() if server else require_server()
            runner = _runner(name, deployments)
        terminal.say(f"Serving {', '.join(d.full_name for d in deployments)}.")
        terminal.say(
            f"Schedule: {cron} ({timezone})" if cron else "No schedule: start runs from the UI."
        )
        if server:
            terminal.say(f"UI: {server.origin}/v2/", "bold")
        terminal.say("Press Ctrl-C to stop.")
        asyncio.run(runner.start())


def _deployments(
    name: str, paths: dict[str, str], flags: dict[str, Any], cron: str, timezone: str
) -> list[Any]:
    from prefect.schedules import Cron
    from prefect.types.entrypoint import EntrypointType

    try:
        schedules = [Cron(cron, timezone=timezone)] if cron else []
    except ValueError:
        raise UsageError(
            f"--cron {cron}: give five fields, such as '0 2 * * *' for 02:00."
        ) from None
    given = {flag: value for flag, value in flags.items() if value}
    defaults = {
        "refresh": paths | given,
        "compare": paths
        | {flag: value for flag, value in given.items() if flag not in ("method", "curves")},
        "score": {
            "extract": paths["extract"],
            "release": paths["out"],
            "to": str(Path(paths["out"], "scored.parquet")),
        },
    }
    return [
        getattr(flows, flow).to_deployment(
            name,
            parameters=parameters,
            schedules=schedules if flow == "refresh" else [],
            paused=False,
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        for flow, parameters in defaults.items()
    ]


def _runner(name: str, deployments: list[Any]) -> Any:
    from prefect.runner import Runner

    runner = Runner(
        name=f"mnar-{name}", limit=RUNS_AT_ONCE, query_seconds=POLL_SECONDS, prefetch_seconds=0
    )
    for deployment in deployments:
        runner.add_deployment(deployment)
    return runner


def _check_timezone(timezone: str) -> None:
    try:
        ZoneInfo(timezone)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise UsageError(f"--timezone {timezone}: give a name such as Europe/Paris.") from None


def _name_after(extract: Path) -> str:
    return re.sub(r"[*?\[\]/%&<>]", "", extract.name.split(".")[0]).strip("-_ ") or "registry"


def _end_runs(spare: int | None) -> None:
    """Stop this process's own children, which are the runs in progress."""
    runs = [child for child in psutil.Process().children(recursive=True) if child.pid != spare]
    for run in runs:
        with suppress(psutil.NoSuchProcess):
            run.terminate()
    for run in psutil.wait_procs(runs, timeout=GRACE_SECONDS)[1]:
        with suppress(psutil.NoSuchProcess):
            run.kill()
