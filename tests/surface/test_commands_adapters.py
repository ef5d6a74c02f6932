from pathlib import Path

import typer
from pydantic import TypeAdapter
from typer.testing import CliRunner


def test_a_command_of_ones_own_takes_the_first_releases_flags():
    from flows.cli import METHODS, ExtractPath, MethodName, Mnar, Out

    app, given = typer.Typer(), []

    @app.command()
    def run(extract: ExtractPath, out: Out, mnar: Mnar = None, method: MethodName = ""):
        given.extend([extract, out, mnar, method])

    CliRunner().invoke(app, ["x.csv", "--out", "o", "--mnar", "a", "--method", "soft"])
    assert given == [Path("x.csv"), Path("o"), ["a"], "soft"]
    assert METHODS.startswith("gaussian, ")


def test_the_first_releases_parameters_make_a_request():
    from flows.serving import RUNS_AT_ONCE

    from flows.parameters import AS_IN_SPEC, MethodChoice, Names, Optional, Required, request_of

    empty = [TypeAdapter(kind).validate_python(None) for kind in (Optional, Names, MethodChoice)]
    assert empty == ["", [], AS_IN_SPEC]
    assert TypeAdapter(Required).validate_python(Path("x")) == "x"
    request = request_of("", "patient", "died", "", ["pulse"])
    assert (request.spec, request.id, request.mnar, request.method) == (
        None,
        "patient",
        ("pulse",),
        "",
    )
    assert RUNS_AT_ONCE == 4
