"""The arguments and options that several commands take."""

from pathlib import Path
from typing import Annotated, get_args

import typer

from expectations.spec import Family, Method

METHODS = ", ".join(get_args(Method))
FAMILIES = ", ".join(get_args(Family))

ExtractPath = Annotated[
    Path,
    typer.Argument(
        help="The extract: a file, a folder of parts, or a quoted pattern for the newest."
    ),
]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder that holds the releases.")]
SpecPath = Annotated[
    Path | None, typer.Option(metavar="FILE", help="The TOML spec. Without it, one is inferred.")
]
Id = Annotated[str, typer.Option(metavar="COL", help="The column that identifies a patient.")]
Outcome = Annotated[str, typer.Option(metavar="COL", help="The column to predict.")]
Positive = Annotated[
    str, typer.Option(metavar="LEVEL", help="The outcome's event, where that is not evident.")
]
Mnar = Annotated[
    list[str] | None,
    typer.Option(
        metavar="COL[:high|low]",
        help="A column whose own value may be why it is missing, and on which side.",
    ),
]
MethodName = Annotated[str, typer.Option(metavar="NAME", help=f"How to fill the gaps: {METHODS}.")]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The folder that holds the releases.")]
Dask = Annotated[
    str, typer.Option(metavar="local|ADDRESS", help="Spread the work over Dask workers.")
]
DictionaryPath = Annotated[
    Path | None, typer.Option(metavar="FILE", help="The data dictionary of a REDCap export.")
]
Event = Annotated[
    str, typer.Option(metavar="NAME", help="The REDCap event to use, if not the first.")
]
Centre = Annotated[
    str, typer.Option(metavar="COL", help="The column that names each patient's hospital or site.")
]
Curves = Annotated[
    bool, typer.Option("--curves", help="Let the risk model bend any predictor of numbers.")
]
Time = Annotated[
    str, typer.Option(metavar="COL", help="Follow-up time, which ends as the outcome says.")
]
Censored = Annotated[
    str, typer.Option(metavar="LEVEL", help="The outcome's censoring, where that is not evident.")
]
FamilyName = Annotated[str, typer.Option(metavar="NAME", help=f"The kind of model: {FAMILIES}.")]
Horizon = Annotated[
    float | None, typer.Option(metavar="TIME", help="The time by which a Cox model gives the risk.")
]
