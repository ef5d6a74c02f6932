"""The types of version 0.1's flags and parameters, from the table of options."""

from collections.abc import Sequence

from flows.cli.flags import flag_type
from flows.cli.serving import PLACES
from flows.options import AS_IN_SPEC, options_of, request_from
from flows.parameters import parameter_type
from tasks.ingest.request import Request

_OPTIONS = {option.name: option for option in options_of("refresh")}

METHODS = ", ".join(_OPTIONS["method"].choices)
RUNS_AT_ONCE = sum(PLACES.values())

ExtractPath, SpecPath, Id, Outcome, Positive, Mnar, MethodName, Dask = (
    flag_type(_OPTIONS[name])[0]
    for name in ("extract", "spec", "id", "outcome", "positive", "mnar", "method", "dask")
)
Required, Optional, MethodChoice, Names = (
    parameter_type(_OPTIONS[name])[0] for name in ("extract", "spec", "method", "mnar")
)


def request_of(
    spec: str, id: str, outcome: str, positive: str, mnar: Sequence[str], method: str = AS_IN_SPEC
) -> Request:
    columns = {"id": id, "outcome": outcome, "positive": positive, "mnar": mnar}
    return request_from({"spec": spec, "method": method, **columns})
