"""Tells someone that a refresh failed, was refused, or brought new warnings.

A notification leaves the machine, so it says less than the report: the names of checks, the columns
that the spec lists, counts and paths. It quotes no text that came from an extract.
"""

import json
import os
import socket
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from expectations.errors import AbsentExtractError, ExtractError, MnarError, UsageError
from expectations.spec import NotifySpec, Spec
from expectations.spec_file import load_spec, salvage_notify
from expectations.suite import Finding, GateError
from expectations.words import name_key
from flows.engine.delivery import Notification, UndeliveredError, deliver
from flows.engine.paths import as_meant
from flows.engine.redaction import without_values
from flows.engine.specs import spec_at
from tasks.wording import count

# How `mnar serve` tells its runs whom to notify, should the spec have vanished by then.
REMEMBERED = "MNAR_SERVED_NOTIFY"
MAX_LINES = 20
_FAILED = "the refresh failed"


def remember(spec_path: str, spec: Spec) -> None:
    """Keep the spec's name and `[notify]` for this process's children."""
    os.environ[REMEMBERED] = json.dumps([spec_path, spec.name, spec.notify.model_dump()])


@contextmanager
def of_failure(parameters: Mapping[str, Any]) -> Iterator[None]:
    """Report any error that passes through. `parameters` are the refresh's."""
    try:
        yield
    except Exception as error:
        spec = _spec(parameters.get("spec"))
        events, title, cause = _explained(error, spec)
        unsent = _send(spec, events, title, f"{cause}\n{_where(parameters)}")
        if unsent and isinstance(error, MnarError):
            error.args = ("\n".join([str(error), *unsent]),)
        raise


def of_crash(flow: Any, flow_run: Any, state: Any) -> None:
    """Prefect's hook, which whoever started a deployment's run calls once its process is gone."""
    if flow_run.deployment_id:  # or else someone has just pressed Ctrl-C
        cause = "Its process was stopped or killed, as happens when memory runs out."
        where = _where(flow_run.parameters)
        _send(_spec(flow_run.parameters.get("spec")), ["failed"], _FAILED, f"{cause}\n{where}")


def of_warnings(spec_path: str, release: Path, new: Sequence[Finding]) -> list[str]:
    """Report a release's new warnings, if it has any. Returns why that failed, if so."""
    if not new:
        return []
    spec, title = _spec(spec_path), f"release {release.name} has {count(len(new), 'new warning')}"
    body = f"It was published. These checks warn:\n{_by_check(new, spec)}"
    return _send(spec, ["warnings"], title, f"{body}\nReport: {release.absolute() / 'report.html'}")


def send_test(spec_path: Path) -> None:
    """Raise an error unless a notification reaches the spec's address."""
    spec = load_spec(spec_path)
    if not spec.notify.url:
        raise UsageError(f"{spec_path} has no url under [notify]. docs/operations.md shows one.")
    body = f"A notification will come here for: {', '.join(spec.notify.on) or 'nothing'}."
    deliver(Notification("test", f"{spec.name}: a test of mnar-pipeline", body), spec.notify.url)


def _where(parameters: Mapping[str, Any]) -> str:
    """Whoever reads a notification knows neither the machine nor the working directory."""
    folder = os.path.abspath(as_meant(str(parameters.get("out"))))
    return f"Output folder: {folder}, on {socket.gethostname()}"


def _spec(given: object) -> Spec:
    """A spec that cannot be read is a failure to report, so this takes from it what it can."""
    if not given:
        return Spec()
    path = as_meant(str(given))
    with suppress(MnarError):
        return spec_at(path)
    served, name, section = json.loads(os.environ.get(REMEMBERED, '["", "", {}]'))
    if served != path:
        name, section = "registry", {}
    return Spec(name=name, notify=salvage_notify(path) or NotifySpec(**section))


def _explained(error: Exception, spec: Spec) -> tuple[list[str], str, str]:
    """The events that it counts as, a title and its cause."""
    refused = ["refused"], "the extract was refused"
    if isinstance(error, GateError):
        checks = _by_check((finding for finding in error.findings if finding.stops), spec)
        return *refused, f"These checks stopped it:\n{checks}\nReport: {error.report}"
    if isinstance(error, AbsentExtractError):
        return ["failed", "refused"], _FAILED, str(error)
    # These two may quote a header, which in a file without one is a patient's row.
    if isinstance(error, ExtractError):
        return *refused, "It could not be read or understood. The run's log says why."
    if isinstance(error, UsageError):
        return ["failed"], _FAILED, "The spec or an argument is wrong. The run's log says how."
    return ["failed"], _FAILED, str(without_values("The refresh", error))


def _by_check(findings: Iterable[Finding], spec: Spec) -> str:
    listed = {name_key(name): name for name in spec.required}
    columns: dict[str, dict[str, None]] = {}
    for finding in findings:
        check = finding.check.replace("change_", "a change in ").replace("_", " ")
        named = columns.setdefault(check, {})
        if finding.column:
            named[listed.get(name_key(finding.column), "a column not in the spec")] = None
    lines = [f"- {check}: {', '.join(names)}".rstrip(": ") for check, names in columns.items()]
    more = [f"- and {len(lines) - MAX_LINES} more"] if len(lines) > MAX_LINES else []
    return "\n".join([*lines[:MAX_LINES], *more])


def _send(spec: Spec, events: list[str], title: str, body: str) -> list[str]:
    wanted = [event for event in events if event in spec.notify.on]
    try:
        if spec.notify.url and wanted:
            deliver(Notification(wanted[0], f"{spec.name}: {title}", body), spec.notify.url)
    except UndeliveredError as error:
        return [str(error)]
    return []
