"""The flows' parameters, typed so that Prefect's run form describes and validates them.

A field that may be left out is an empty string, as `X | None` makes a poor form field.
"""

import os
from collections.abc import Sequence
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from expectations.spec import Family, Method, NotifySpec
from expectations.spec_file import load_spec
from tasks.ingest.resolution import Request

AS_IN_SPEC: Literal["as in the spec"] = "as in the spec"


def _text(value: Any) -> Any:
    return "" if value is None else os.fspath(value) if isinstance(value, os.PathLike) else value


RequiredText = Annotated[str, Field(min_length=1), BeforeValidator(_text)]
OptionalText = Annotated[str, BeforeValidator(_text)]
# A level, which a program may well give as a number.
LevelText = Annotated[str, BeforeValidator(lambda value: "" if value is None else str(value))]
MethodChoice = Annotated[
    Literal["as in the spec", Method], BeforeValidator(lambda value: value or AS_IN_SPEC)
]
FamilyChoice = Annotated[
    Literal["as in the spec", Family], BeforeValidator(lambda value: value or AS_IN_SPEC)
]
Horizon = Annotated[float, Field(ge=0, allow_inf_nan=False), BeforeValidator(lambda v: v or 0.0)]
Names = Annotated[list[str], BeforeValidator(lambda value: value or [])]


def request_of(
    spec: str,
    id: str,
    outcome: str,
    positive: str,
    mnar: Sequence[str],
    method: str = AS_IN_SPEC,
    dictionary: str = "",
    event: str = "",
    centre: str = "",
    curves: bool = False,
    *,
    time: str = "",
    censored: str = "",
    family: str = AS_IN_SPEC,
    horizon: float = 0.0,
) -> Request:
    chosen = "" if method == AS_IN_SPEC else method
    return Request(
        # The address stays behind, as a spec travels to workers.
        load_spec(spec).model_copy(update={"notify": NotifySpec()}) if spec else None,
        id,
        outcome,
        positive,
        tuple(mnar),
        chosen,
        dictionary,
        event,
        centre,
        curves,
        time,
        censored,
        "" if family == AS_IN_SPEC else family,
        horizon,
    )
