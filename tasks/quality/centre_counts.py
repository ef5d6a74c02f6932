"""Whether an extract has more centres than the limit, counted batch by batch."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from expectations.spec import Spec
from expectations.suite import CountCheck, count_check
from tasks.ingest.extract import Extract
from tasks.ingest.readers import limits


@dataclass
class CentreCounts:
    spec: Spec
    centres: set[str] = field(default_factory=set)  # all of them, until there are too many

    def add(self, batch: Extract) -> None:
        if batch.centres and len(self.centres) <= limits.MAX_LEVELS:
            self.centres |= {*batch.centres.keys.categories}

    def merge(self, other: "CentreCounts") -> None:
        self.centres |= other.centres

    def checks(self) -> Iterator[CountCheck]:
        failure = (
            f"it has more than {limits.MAX_LEVELS:,} different values, the limit for centres."
            " Check that it names hospitals or sites, and group the small ones."
        )
        if self.spec.centre:
            spare = limits.MAX_LEVELS - len(self.centres)
            yield count_check("few_enough_centres", self.spec.centre, 0, failure), [spare]
