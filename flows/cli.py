"""The `mnar` command. Each command imports what it needs, so that `--help` is instant."""

import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, get_args

import typer

from expectations.errors import ExtractError, MnarError, UsageError
from expectations.spec import Method
from flows import terminal
from flows.discretion import discreetly

if TYPE_CHECKING:
    from tasks.resolution import Request

app = typer.Typer(
    help="Checked, completed releases of clinical registry extracts whose gaps are not random.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

METHODS = ", ".join(get_args(Method))

ExtractPath = Annotated[Path, typer.Argument(help="The extract: a file, or a folder of parts.")]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder that holds the releases.")]
SpecPath = Annotated[
    Path | None, typer.Option(metavar="FILE", help="The TOML spec. Without it, one is inferred.")
]
Id = Annotated[str, typer.Option(metavar="COL", help="The column that identifies a patient.")]
Outcome = Annotated[str, typer.Option(metavar="COL", help="The yes/no column to predict.")]
Positive = Annotated[
    str, typer.Option(metavar="LEVEL", help="The outcome's event, where that is not evident.")
]


@app.command()
def demo(out: Out = Path("mnar-demo")) -> None:
    """Refresh a synthetic trauma registry, and say where the report is."""
    from tasks.demo import write_demo

    extract, spec = write_demo(out)
    terminal.say(f"Wrote a synthetic extract, {extract}, and its spec, {spec}.")
    refresh(extract, out, spec)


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
) -> None:
    """Write a commented spec, inferred from the extract."""
    from tasks.describe import inferred_spec

    if to and to.exists():
        raise UsageError(
            f"{to} exists, and may hold your edits. Remove it, or choose another --to."
        )
    text = inferred_spec(extract, _request(spec, id, outcome, positive))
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
) -> None:
    """Read and validate an extract, and nothing more."""
    from tasks import describe

    checked = describe.check(extract, _request(spec, id, outcome, positive), to)
    terminal.say(f"{checked.rows:,} rows, {len(checked.names)} columns ({checked.form}).\n")
    terminal.table(["Column", "Understood as", "Gaps"], checked.columns())
    terminal.say()
    for finding in checked.findings:
        if not finding.passed and not finding.stops:
            terminal.say(f"{'Warning' if finding.severity == 'warning' else 'Note'}: {finding}")
    if reasons := [f"- {finding}" for finding in checked.findings if finding.stops]:
        raise ExtractError("\n".join([f"A refresh would refuse {extract.name}:", *reasons]))
    terminal.say("The extract passes the quality gate.", "green")


@app.command()
def refresh(
    extract: ExtractPath,
    out: Out,
    spec: SpecPath = None,
    id: Id = "",
    outcome: Outcome = "",
    positive: Positive = "",
    mnar: Annotated[
        list[str] | None,
        typer.Option(metavar="COL", help="A column whose own value may be why it is missing."),
    ] = None,
    method: Annotated[
        str, typer.Option(metavar="NAME", help=f"How to fill the gaps: {METHODS}.")
    ] = "",
) -> None:
    """Check an extract, fill its gaps, fit the risk model and publish a release."""
    from flows.launch import run_flow

    _fail_early(spec)
    result = run_flow(
        "refresh",
        extract=extract,
        out=out,
        spec=str(spec or ""),
        id=id,
        outcome=outcome,
        positive=positive,
        mnar=mnar or (),
        method=method,
    )
    terminal.say()
    for line in result.headlines:
        terminal.say(line)
    terminal.warn(result.warnings)
    terminal.say(f"\nReport: {result.release / 'report.html'}", "bold")


def _request(spec: Path | None, id: str, outcome: str, positive: str) -> "Request":
    from expectations.spec_file import load_spec
    from tasks.resolution import Request

    return Request(load_spec(spec) if spec else None, id, outcome, positive)


def _fail_early(spec: Path | None) -> None:
    """A slip in the spec should not wait for a server to start."""
    from expectations.spec_file import load_spec

    if spec:
        load_spec(spec)


def main() -> None:
    warnings.simplefilter("ignore")  # a library's warning may quote a cell
    try:
        discreetly("The command", app)(prog_name="mnar")
    except MnarError as error:
        terminal.fail(error)
        sys.exit(error.exit_code)
