"""What a run shows in Prefect's UI: a progress bar, and tables of aggregates.

Outside a flow run there is nowhere to show them, and these functions do nothing.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from prefect import get_client, get_run_logger
from prefect.artifacts import (
    create_markdown_artifact,
    create_progress_artifact,
    update_progress_artifact,
)
from prefect.context import FlowRunContext
from prefect.runtime import flow_run
from prefect.states import Running

from expectations.suite import Finding
from flows.engine.progress import watcher
from flows.engine.report_links import link_to
from tasks.release.results import Results
from tasks.risk.model import coefficient_table

MAX_ROWS = 200


@contextmanager
def progress_bar(expected_steps: int) -> Iterator[None]:
    """Each step that ends moves it on. It is full once the flow has returned."""
    if not FlowRunContext.get():
        yield
        return
    bar, outer, done = create_progress_artifact(0.0, description="Progress"), watcher.get(), []

    @contextmanager
    def watching(title: str) -> Iterator[None]:
        with outer(title):
            yield
        done.append(title)
        with suppress(Exception):  # a bar is not worth a run
            update_progress_artifact(bar, min(100 * len(done) / expected_steps, 99.0))  # type: ignore[arg-type]

    token = watcher.set(watching)
    try:
        yield
    finally:
        watcher.reset(token)
    with suppress(Exception):
        update_progress_artifact(bar, 100.0)  # type: ignore[arg-type]


@contextmanager
def waiting(title: str) -> Iterator[None]:
    """The run's state is called Waiting meanwhile, and the terminal shows `title`."""
    _call_state("Waiting", title)
    with watcher.get()(title):
        yield
    _call_state("Running")


def _call_state(name: str, message: str | None = None) -> None:
    if run := flow_run.id:
        with suppress(Exception), get_client(sync_client=True) as client:
            client.set_flow_run_state(run, Running(name=name, message=message), force=True)


def show_report(registry: str, page: Path, headlines: Sequence[str] = ()) -> str:
    """Show the headlines, and a link to the page if the server can open it. Returns a log line."""
    link = None
    with suppress(OSError):
        link = link_to(page, str(flow_run.id))
    opening = [f"**[Open the report]({link})**"] if link else []
    where = f"The report is the file {as_markdown(page.absolute())}."
    show(registry, "report", "\n\n".join([*opening, *map(as_markdown, headlines), where]), [])
    return f"Report: {link} ({page})" if link else f"Report: {page}"


def log(lines: Sequence[str], warnings: Sequence[str] = ()) -> None:
    """Write to the running flow's log in Prefect."""
    if not FlowRunContext.get():
        return
    logger = get_run_logger()
    for line in lines:
        logger.info("%s", line)
    for warning in warnings:
        logger.warning("%s", warning)


def show_quality(registry: str, findings: Sequence[Finding]) -> None:
    """Show the failed checks as an artifact."""
    failed = [{"Severity": f.severity, "Finding": str(f)} for f in findings if not f.passed]
    caption = f"{len(findings) - len(failed)} of {len(findings)} checks passed."
    show(registry, "quality", caption, failed)


def show_release(results: Results) -> None:
    """Show a release's checks, mechanisms, metrics and coefficients as artifacts."""
    name = results.spec.name
    show_quality(name, results.findings)
    mechanisms = results.mechanisms.table.select(["column", "declared", "used", "shift_sd", "note"])
    show(name, "mechanisms", "Why each column has gaps.", mechanisms.to_pylist())
    metrics = [{"metric": metric, "value": value} for metric, value in results.metrics.items()]
    show(name, "metrics", "The risk model is judged out of fold.", metrics)
    if results.risk:
        table = coefficient_table(results.risk.model, results.risk.model.selection.model)
        ratio = results.risk.model.selection.model.ratio
        shown = filter(None, ["term", "estimate", "std_error", ratio, "p_value"])
        rows = table.select([*shown]).to_pylist()
        show(name, "coefficients", "Standard errors ignore the selection.", rows)


def show(registry: str, what: str, caption: str, rows: Sequence[Mapping[str, object]]) -> None:
    """Show rows of aggregates as a table, keyed by the registry's name and `what`."""
    if not FlowRunContext.get():
        return
    lines = [f"## {what.capitalize()}", "", caption, ""]
    if rows:
        header = [name.replace("_", " ").capitalize() for name in rows[0]]
        lines += [f"| {' | '.join(header)} |", "|---" * len(header) + "|"]
        lines += [f"| {' | '.join(map(as_markdown, row.values()))} |" for row in rows[:MAX_ROWS]]
    slug = re.sub(r"[^a-z0-9]+", "-", f"{registry}-{what}".lower()).strip("-")
    try:
        create_markdown_artifact("\n".join(lines), key=slug, description=what.capitalize())
    except Exception:  # the release stands, whatever becomes of its display
        get_run_logger().warning("The %s could not be shown here.", what)


def as_markdown(value: object) -> str:
    """Text stays text. Even a bare address would become a link, unless it is set as code."""
    if isinstance(value, float):
        return f"{value:.4g}"
    text = " ".join(str("" if value is None else value).split())
    if re.search(r"://|www\.|\S@\S", text, re.IGNORECASE):
        return "`{}`".format(text.replace("`", "'").replace("\\", "/").replace("|", "\\|"))
    return re.sub(r"([\\`*_\[\]<>|&~!#$])", r"\\\1", text)
