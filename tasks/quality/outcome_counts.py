"""Whether an extract has enough outcomes for its kind of model, counted batch by batch."""

from collections.abc import Iterator

from expectations.spec import Spec
from expectations.suite import CountCheck
from tasks.ingest.extract import Extract
from tasks.ingest.follow_up import as_recorded
from tasks.outcomes import Observed, outcome_of
from tasks.outcomes.records import Totals


class OutcomeCounts:
    def __init__(self, spec: Spec) -> None:
        self.outcome, self.totals = outcome_of(spec), Totals()

    def add(self, batch: Extract) -> None:
        recorded = as_recorded(batch.spec, batch.cells)
        self.totals = self.totals.joined(self.outcome.totals(Observed(*batch.outcomes()), recorded))

    def merge(self, other: "OutcomeCounts") -> None:
        self.totals = self.totals.joined(other.totals)

    def checks(self) -> Iterator[CountCheck]:
        return self.outcome.checks(self.totals)
