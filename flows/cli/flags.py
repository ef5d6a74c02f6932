"""The options as a command's flags, with their help and the checks that need no flow."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from expectations.errors import UsageError
from flows.options import taking_options
from tasks.ingest.request import Option

# By kind: the type, and the value where the flag is not given. Any other kind is text.
_TYPES: dict[str, tuple[Any, Any]] = {
    "path": (Path | None, None),
    "file": (Path | None, None),
    "columns": (list[str] | None, None),
    "switch": (bool, False),
    "time": (float | None, None),
    "count": (int, 0),
}


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command its options from the table."""
    return taking_options(command, flag_type, _checked)


def flag_type(option: Option) -> tuple[Any, Any]:
    """Its annotation, and its value where it is not given."""
    if option.required and not option.metavar:
        return Annotated[Path, typer.Argument(help=option.help)], None
    kind, empty = _TYPES.get(option.kind, (str, ""))
    help = f"{option.help[:-1]}: {', '.join(option.choices)}." if option.choices else option.help
    least, most = option.limits
    flag = typer.Option(option.flag, metavar=option.metavar or None, help=help, min=least, max=most)
    return Annotated[kind, flag], empty


def _checked(option: Option, value: Any) -> Any:
    if option.choices and value and value not in option.choices:
        raise UsageError(f"{option.flag} {value}: choose from {', '.join(option.choices)}.")
    if option.kind == "time" and value is not None and not 0 < value < math.inf:
        raise UsageError(
            f"{option.flag} {value:g}: it must be a time after the start of follow-up."
        )
    if option.kind == "file" and value:
        if not value.expanduser().is_file():
            raise UsageError(f"{option.flag} {value}: there is no such file. Check the path.")
        return str(value.expanduser().absolute())  # a served run has another working directory
    return value
