"""The options as a flow's parameters, which Prefect's run form describes and validates.

A field that may be left out is an empty string, as `X | None` makes a poor form field.
"""

import os
from collections.abc import Callable
from inspect import cleandoc
from typing import Annotated, Any, Literal, TypeVar

from prefect.context import FlowRunContext
from pydantic import BeforeValidator, Field

from flows.engine import paths
from flows.options import AS_IN_SPEC, options_of, taking_options
from tasks.ingest.request import Option

R = TypeVar("R")

_FORM_HINTS = {
    "path": " Give a full path.",
    "file": " Give a full path.",
    "column": " If empty, it is the spec's.",
    "time": " 0 leaves it to the spec.",
}


def with_parameters(function: Callable[..., R]) -> Callable[..., R]:
    """Give a flow its options from the table. Prefect's run form reads them in the docstring."""
    flow = taking_options(function, parameter_type, _checked)
    described = (
        f"    {option.name}: {option.help}{_FORM_HINTS.get(option.kind, '')}"
        for option in options_of(function.__name__)
    )
    flow.__doc__ = "\n".join([cleandoc(function.__doc__ or ""), "", "Args:", *described])
    return flow


def parameter_type(option: Option) -> tuple[Any, Any]:
    """Its annotation, and its value where it is left out."""
    if option.required:
        return Annotated[str, Field(min_length=1), BeforeValidator(_text)], ""
    match option.kind:
        case "switch":
            return bool, False
        case "count":
            return Annotated[int, Field(ge=option.limits[0], le=option.limits[1])], 0
        case "time":
            return Annotated[float, Field(ge=0, allow_inf_nan=False), _none_as(0.0)], 0.0
        case "columns":
            return Annotated[list[str], _none_as([])], []
        case "choice":
            return Annotated[Literal[AS_IN_SPEC, *option.choices], _none_as(AS_IN_SPEC)], AS_IN_SPEC
        case "level":
            return Annotated[str, BeforeValidator(lambda value: str(_text(value)))], ""
    return Annotated[str, BeforeValidator(_text)], ""


def _none_as(empty: object) -> BeforeValidator:
    return BeforeValidator(lambda value: value or empty)


def _text(value: Any) -> Any:
    return "" if value is None else os.fspath(value) if isinstance(value, os.PathLike) else value


def _checked(option: Option, value: Any) -> Any:
    if not value or option.kind not in ("path", "file"):
        return value
    run = FlowRunContext.get()
    deployed = bool(run and run.flow_run and run.flow_run.deployment_id)
    return paths.checked(option.name, str(value), deployed)
