"""The commands. Each imports what it needs, so that `--help` is instant."""

import math
import os
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_args

import typer

from expectations.errors import ExtractError, MnarError, UsageError
from expectations.spec import Family, Method
from flows.cli import terminal
from flows.cli.launch import QUIET, launched, run_flow
from flows.cli.options import (
    FAMILIES,
    METHODS,
    Censored,
    Centre,
    Curves,
    Dask,
    DictionaryPath,
    Event,
    ExtractPath,
    FamilyName,
    Folder,
    Horizon,
    Id,
    MethodName,
    Mnar,
    Out,
    Outcome,
    Positive,
    SpecPath,
    Time,
)
from flows.engine.redaction import redacted

if TYPE_CHECKING:
    from flows.refreshing import Refreshed
    from tasks.ingest.resolution import Request

app = typer.Typer(
    help="Checked, completed releases of clinical registry extracts whose gaps are not random.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        terminal.say(f"mnar-pipeline {version('mnar-pipeline')}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    pass


@app.command()
def demo(out: Out = Path("mnar-demo")) -> None:
    """Refresh a synthetic trauma registry, and say where the report is."""
    with launched("refresh") as flow:  # first, so that the server starts during the imports
        from tasks.demo import write_demo

        extract, spec = write_demo(out)
        terminal.say(f"Wrote a synthetic extract, {extract}, and its spec, {spec}.")
        result = flow(extract, out, spec)
    _show_refresh(result)


@app.command()
def init(
    extract: ExtractPath,
    spec: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="A spec to start from, such as one with only a reading section."
        ),
    ] = None,
    id: Id = "",
    outcome: Outcome = "",
    positive: Positive = "",
    to: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Where to write it; by default, it is printed."),
    ] = None,
    dictionary: DictionaryPath = None,
    event: Event = "",
    centre: Centre = "",
    time: Time = "",
    censored: Censored = "",
    family: FamilyName = "",
    horizon: Horizon = None,
) -> None:
    """Write a commented spec, inferred from the extract."""
    from tasks.ingest.arrival import newest_match
    from tasks.quality.describe import inferred_spec

    if to and to.exists():
        raise UsageError(
            f"{to} exists, and may hold your edits. Remove it, or choose another --to."
        )
    request = _request(spec, id, outcome, positive, dictionary, event, centre)
    text = inferred_spec(
        newest_match(extract), replace(request, **_model(time, censored, family, horizon))
    )
    if to:
        to.parent.mkdir(parents=True, exist_ok=True)
        to.write_text(text, "utf-8")
        terminal.say(f"Wrote {to}. Add units and ranges, then: mnar check {extract} --spec {to}")
    else:
        sys.stdout.buffer.write(text.encode())


@app.command()
def check(
    extract: ExtractPath,
    spec: SpecPath = None,
    id: Id = "",
    outcome: Outcome = "",
    positive: Positive = "",
    to: Annotated[
        Path | None,
        typer.Option(metavar="FILE.parquet", help="Save the table as it was understood."),
    ] = None,
    dictionary: DictionaryPath = None,
    event: Event = "",
    centre: Centre = "",
    time: Time = "",
    censored: Censored = "",
    family: FamilyName = "",
    horizon: Horizon = None,
) -> None:
    """Read and validate an extract, and nothing more."""
    from tasks.ingest.arrival import newest_match
    from tasks.quality import describe
    from tasks.quality.gate import refusal

    request = _request(spec, id, outcome, positive, dictionary, event, centre)
    request = replace(request, **_model(time, censored, family, horizon))
    checked = describe.check(newest_match(extract), request, to)
    terminal.say(f"{checked.rows:,} rows, {len(checked.names)} columns ({checked.form}).\n")
    terminal.table(["Column", "Understood as", "Gaps"], checked.columns())
    terminal.say()
    for finding in checked.findings:
        if not finding.passed and not finding.stops:
            terminal.say(f"{'Warning' if finding.severity == 'warning' else 'Note'}: {finding}")
    if to:
        terminal.say(f"Wrote the table as it was understood to {to}. It holds patients' data.")
    if any(finding.stops for finding in checked.findings):
        raise ExtractError(refusal(extract, checked.findings))
    terminal.say("The extract passes the quality gate.", "green")


@app.command()
def refresh(
    extract: ExtractPath,
    out: Out,
    spec: SpecPath = None,
    id: Id = "",
    outcome: Outcome = "",
    positive: Positive = "",
    mnar: Mnar = None,
    method: MethodName = "",
    dask: Dask = "",
    force: Annotated[bool, typer.Option("--force", help="Publish even if nothing is new.")] = False,
    accept_changes: Annotated[
        bool, typer.Option("--accept-changes", help="Publish even if the extract has collapsed.")
    ] = False,
    dictionary: DictionaryPath = None,
    event: Event = "",
    centre: Centre = "",
    curves: Curves = False,
    time: Time = "",
    censored: Censored = "",
    family: FamilyName = "",
    horizon: Horizon = None,
) -> None:
    """Check an extract, fill its gaps, fit the risk model and publish a release."""
    flags = _flags(id, outcome, positive, mnar, centre, dictionary, event) | _method(method, curves)
    flags |= _model(time, censored, family, horizon)
    options = {"dask": dask, "force": force, "accept_changes": accept_changes}
    _show_refresh(run_flow("refresh", extract=extract, out=out, spec=spec, **flags, **options))


@app.command()
def score(
    extract: ExtractPath,
    release: Annotated[
        Path, typer.Option(metavar="DIR", help="A release, or the output folder for its latest.")
    ],
    to: Annotated[
        Path, typer.Option(metavar="FILE.parquet", help="Where to write the scored table.")
    ],
    dask: Dask = "",
) -> None:
    """Complete and score new patients with a stored release. Nothing is refitted."""
    result = run_flow("score", extract=extract, release=release, to=to, dask=dask)
    terminal.summary(result.headlines, result.warnings, f"Wrote {result.path}")


@app.command()
def compare(
    extract: ExtractPath,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the comparison.")],
    spec: SpecPath = None,
    id: Id = "",
    outcome: Outcome = "",
    positive: Positive = "",
    mnar: Mnar = None,
    dask: Dask = "",
    repeats: Annotated[
        int, typer.Option(metavar="N", min=2, max=100, help="Hidings, and splits.")
    ] = 6,
    max_rows: Annotated[
        int, typer.Option(metavar="N", min=100, help="Subsample a longer extract.")
    ] = 2500,
    dictionary: DictionaryPath = None,
    event: Event = "",
    centre: Centre = "",
    time: Time = "",
    censored: Censored = "",
    family: FamilyName = "",
    horizon: Horizon = None,
) -> None:
    """Rank the imputation methods on this registry."""
    flags = _flags(id, outcome, positive, mnar, centre, dictionary, event)
    flags |= _model(time, censored, family, horizon)
    options = {"dask": dask, "repeats": repeats, "max_rows": max_rows}
    result = run_flow("compare", extract=extract, out=out, spec=spec, **flags, **options)
    wrote = f"Table: {result.page.with_suffix('.parquet')}\nReport: {result.page}"
    terminal.summary(result.headlines, result.warnings, wrote)


@app.command()
def releases(out: Folder) -> None:
    """List the releases, oldest first."""
    from tasks.release.releases import list_releases

    rows = []
    for folder, release, is_latest in list_releases(out):
        facts = ["damaged, or of a newer format", "", ""]
        if release:
            metrics = release.manifest["metrics"]
            facts = [release.manifest["input_name"], f"{metrics['rows']:,}", _measure(metrics)]
        rows.append([folder.name, *facts, "latest" if is_latest else ""])
    terminal.table(["Release", "Extract", "Rows", "AUC", ""], rows)


@app.command()
def status(
    out: Folder,
    max_age: Annotated[
        float, typer.Option(metavar="HOURS", min=0, help="An older release is not recent.")
    ] = 48,
) -> None:
    """Tell a monitor of the latest release: 0 is well, 1 damaged, 2 absent and 4 too old."""
    from tasks.release.status import status

    terminal.say("\n".join(status(out.expanduser(), max_age)))


@app.command()
def notify(spec: Annotated[Path, typer.Argument(help="A spec with a notify section.")]) -> None:
    """Send a test notice to the spec's address."""
    from flows.notifying import send_test

    os.environ.update(QUIET)
    send_test(spec.expanduser())
    terminal.say("The notice was sent.", "green")


@app.command()
def rollback(
    out: Folder, release: Annotated[str, typer.Argument(help="Its name, or its number.")]
) -> None:
    """Point `latest` at an earlier release. It stays there until the extract or spec changes."""
    from tasks.release.releases import roll_back

    terminal.say(f"The latest release is now {roll_back(out, release).name}.")


@app.command()
def draws(
    release: Annotated[Path, typer.Argument(help="A release, or an output folder for its latest.")],
    to: Annotated[Path, typer.Option(metavar="FILE", help="The CSV file to write.")],
) -> None:
    """Write a release's draws into one CSV file, for a program that cannot read Parquet."""
    from tasks.release.releases import Release
    from tasks.release.stored_draws import export_draws
    from tasks.wording import count

    written = export_draws(Release.find(release.expanduser()), to.expanduser())
    terminal.say(f"Wrote {count(written, 'draw')} to {to}. It holds patients' data.")


@app.command()
def serve(
    extract: Annotated[
        Path, typer.Option(metavar="PATH", help="The extract, or a quoted pattern for the newest.")
    ],
    out: Out,
    spec: SpecPath = None,
    id: Id = "",
    outcome: Outcome = "",
    positive: Positive = "",
    mnar: Mnar = None,
    method: MethodName = "",
    dask: Dask = "",
    cron: Annotated[
        str, typer.Option(metavar="EXPR", help="When to refresh, such as '0 2 * * *'.")
    ] = "",
    timezone: Annotated[str, typer.Option(metavar="TZ", help="The schedule's time zone.")] = "UTC",
    port: Annotated[
        int, typer.Option(metavar="N", min=0, max=65535, help="The UI's port on 127.0.0.1.")
    ] = 4200,
    dictionary: DictionaryPath = None,
    event: Event = "",
    centre: Centre = "",
    curves: Curves = False,
    time: Time = "",
    censored: Censored = "",
    family: FamilyName = "",
    horizon: Horizon = None,
    name: Annotated[
        str,
        typer.Option("--name", metavar="NAME", help="The deployments' name, if not the spec's."),
    ] = "",
) -> None:
    """Run a Prefect server, its UI and the flows' deployments, until Ctrl-C."""
    from flows.cli import serving

    flags = _flags(id, outcome, positive, mnar, centre, dictionary, event) | _method(method, curves)
    flags |= _model(time, censored, family, horizon)
    serving.serve(extract, out, spec, flags | {"dask": dask}, cron, timezone, port, name)


def _show_refresh(result: "Refreshed") -> None:
    terminal.summary(result.headlines, result.warnings, f"Report: {result.release / 'report.html'}")


def _measure(metrics: dict[str, Any]) -> str:
    if "r_squared" in metrics:
        return f"R² {metrics['r_squared']:.3f}"
    return f"{metrics['auc']:.3f}" if metrics["auc"] else ""


def _request(
    spec: Path | None,
    id: str,
    outcome: str,
    positive: str,
    dictionary: Path | None,
    event: str,
    centre: str,
) -> "Request":
    from expectations.spec_file import load_spec
    from tasks.ingest.resolution import Request

    stated = load_spec(spec) if spec else None
    return Request(
        stated, id, outcome, positive, dictionary=str(dictionary or ""), event=event, centre=centre
    )


def _model(time: str, censored: str, family: str, horizon: float | None) -> dict[str, Any]:
    """As a flow's arguments, and a request's."""
    if family and family not in get_args(Family):
        raise UsageError(f"--family {family}: choose from {FAMILIES}.")
    if horizon is not None and not 0 < horizon < math.inf:
        raise UsageError(f"--horizon {horizon:g}: it must be a time after the start of follow-up.")
    return {"time": time, "censored": censored, "family": family, "horizon": horizon or 0.0}


def _flags(
    id: str,
    outcome: str,
    positive: str,
    mnar: list[str] | None,
    centre: str,
    dictionary: Path | None,
    event: str,
) -> dict[str, Any]:
    """As a flow's arguments. A served run has another working directory."""
    if dictionary and not dictionary.expanduser().is_file():
        raise UsageError(f"--dictionary {dictionary}: there is no such file. Check the path.")
    path = str(dictionary.expanduser().absolute()) if dictionary else ""
    columns = {"id": id, "outcome": outcome, "positive": positive, "mnar": mnar, "centre": centre}
    return columns | {"dictionary": path, "event": event}


def _method(method: str, curves: bool) -> dict[str, Any]:
    if method and method not in get_args(Method):
        raise UsageError(f"--method {method}: choose from {METHODS}.")
    return {"method": method, "curves": curves}


def main() -> None:
    """Run the command line, and turn an error into a message and an exit code."""
    terminal.replace_what_cannot_be_shown()
    warnings.simplefilter("ignore")  # a library's warning may quote a cell
    try:
        # A script that was saved on Windows ends its last argument with a carriage return.
        arguments = [argument.rstrip("\r\n") for argument in sys.argv[1:]]
        # A pattern means its newest match at each run, so Typer must not expand it.
        redacted("The command", app)(arguments, prog_name="mnar", windows_expand_args=False)
    except MnarError as error:
        terminal.fail(error)
        sys.exit(error.exit_code)
