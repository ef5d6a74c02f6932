"""How a refresh and a comparison both begin: find the extract, read it, and check it."""

from collections.abc import Callable
from dataclasses import dataclass
from inspect import cleandoc
from typing import Any, TypeVar

from expectations.spec import Spec
from expectations.suite import Finding
from flows import steps
from tasks.ingest.arrival import Arrived
from tasks.ingest.loading import Ingested
from tasks.ingest.resolution import Request
from tasks.parted.dealing import Dealt
from tasks.parted.shelf import Shelf

F = TypeVar("F", bound=Callable[..., Any])

_ARGUMENTS = """Args:
    extract: Full path of the extract: a file, a folder of parts, or a pattern for the newest.
    spec: Full path of the TOML spec. If empty, one is inferred.
    id: The column that identifies a patient, if not the spec's.
    outcome: The column to predict, if not the spec's. With a time, it says how that ended.
    positive: The outcome's event, where that is not evident.
    mnar: More columns whose own value may be why they are missing, as pulse or pulse:high.
    dask: "local", or a Dask scheduler's address. If empty, this process does the work.
    dictionary: Full path of the REDCap data dictionary, if the extract is such an export.
    event: The REDCap event to use, if not the first.
    centre: The column that names each patient's hospital or site, if not the spec's.
    time: The column of follow-up time, if not the spec's. It asks for a Cox model.
    censored: The outcome's value where follow-up ended with no event, if that is not evident.
    family: The kind of model: logistic for a yes or no, linear for a number, cox with a time.
    horizon: The time by which a Cox model gives the risk. 0 leaves it to the spec."""


def with_opening_arguments(flow: F) -> F:
    """Describe the arguments that both flows take. Prefect's run form reads the docstring."""
    flow.__doc__ = cleandoc(flow.__doc__ or "").replace("Args:", _ARGUMENTS)
    return flow


@dataclass(frozen=True)
class Opening:
    request: Request
    arrived: Arrived

    @classmethod
    def find(cls, extract: str, request: Request) -> "Opening":
        """Wait until the extract that a path or pattern means has finished arriving."""
        return cls(request, steps.find(extract, (request.spec or Spec()).refresh.settle_seconds))

    def read_and_check(
        self, once_read: Callable[[int], None] = lambda _: None
    ) -> tuple[Ingested, list[Finding]]:
        """The extract, and the quality gate's findings. Stopping for them is left to the flow.

        `once_read` is told how many cells there are to model.
        """
        ingested = steps.read(self.arrived.path, self.request)
        once_read(len(ingested.extract) * len(ingested.extract.spec.modelled))
        ingested = steps.notice(ingested)
        return ingested, steps.check([ingested.extract], ingested.notes)

    def deal_and_check(self, parts: int, shelf: Shelf) -> tuple[Dealt, Ingested, list[Finding]]:
        """The same for an extract that is too long to hold."""
        dealt, sample = steps.deal(self.arrived.path, self.request, parts, shelf)
        return dealt, *steps.check_parts(dealt, steps.notice(sample))
