"""The three deployments that `mnar serve` offers for a registry."""

import socket
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from inspect import signature
from pathlib import Path
from typing import Any

from prefect import get_client
from prefect.exceptions import ObjectNotFound
from prefect.schedules import Cron
from prefect.types.entrypoint import EntrypointType

import flows
from expectations.errors import UsageError
from flows.engine.artifacts import as_markdown

PURPOSES = {
    "refresh": "Refresh {name}: check the extract, fill its gaps and publish a release.",
    "compare": "Compare the imputation methods on {name}. No release is changed.",
    "score": "Score new patients with a release of {name}. Nothing is refitted.",
}
# A deployment that nobody has asked for work in this long was left by a process that was killed.
ABANDONED = timedelta(minutes=2)


def of_registry(
    name: str, paths: dict[str, str], flags: dict[str, Any], cron: str, timezone: str
) -> dict[str, Any]:
    """By flow. Each takes those of the paths and flags that it has a parameter for."""
    try:
        schedules = [Cron(cron, timezone=timezone)] if cron else []
    except ValueError:
        raise UsageError(
            f"--cron {cron}: give five fields, such as '0 2 * * *' for 02:00."
        ) from None
    given = paths | {flag: value for flag, value in flags.items() if value}
    given |= {"release": paths["out"], "to": str(Path(paths["out"], "scored.parquet"))}
    owner = f"Served from {as_markdown(socket.gethostname())}, for {as_markdown(paths['out'])}."
    found = {}
    for verb, purpose in PURPOSES.items():
        flow = getattr(flows, verb)
        found[verb] = flow.to_deployment(
            name,
            description=f"{purpose.format(name=as_markdown(name))}\n\n{owner}",
            tags=[verb],
            parameters={k: v for k, v in given.items() if k in signature(flow.fn).parameters},
            schedules=schedules if verb == "refresh" else [],
            paused=False,
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
    return found


def refuse_clash(deployments: Iterable[Any]) -> None:
    """On a team's server, a deployment of the same name would be overwritten without a word."""
    with get_client(sync_client=True) as client:
        for ours in deployments:
            try:
                theirs = client.read_deployment_by_name(ours.full_name)
            except ObjectNotFound:
                continue
            heard = max(filter(None, [theirs.last_polled, theirs.updated]))
            live = not theirs.paused and datetime.now(UTC) - heard < ABANDONED
            if theirs.work_pool_name or (live and theirs.description != ours.description):
                raise UsageError(
                    f"The Prefect server already has the deployment {ours.full_name}, which is in"
                    " use elsewhere. Give this registry another name, in its spec or with --name."
                )
