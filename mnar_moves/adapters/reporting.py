"""Release 0.1's calls of the checks, the features and the report."""

from typing import Any

from expectations.spec import Spec
from expectations.suite import Check, Finding
from mnar_kernels.arrays import Floats, Mask
from tasks.features.encoding import Encoding
from tasks.features.settings import selection_settings
from tasks.ingest.columns import Columns
from tasks.ingest.loading import Ingested
from tasks.outcomes.binary import Binary
from tasks.outcomes.records import Totals
from tasks.release.provenance import Provenance
from tasks.release.results import Results
from tasks.report import render
from tasks.report.odds import Increment, increment
from tasks.risk.model import effect_table


def event_check(spec: Spec, others: int, events: int) -> Check:
    """Runs on a frame whose `count` fact has two rows: the non-events and the events."""
    check, _ = next(Binary(spec).checks(Totals({"non-events": others, "events": events})))
    return check


def risk_settings(spec: Spec, encoding: Encoding, self_masked: list[str]) -> dict[str, Any]:
    """`selection_settings`, with the features whose value is the only cause of their gaps."""
    mnar = [feature for feature in self_masked if feature in encoding.features(spec.known)]
    return selection_settings(spec, encoding, {}) | {"mnar": mnar}


def rejection_page(
    ingested: Ingested[Columns], findings: list[Finding], provenance: Provenance
) -> str:
    """The page that `reject` writes."""
    spec = ingested.extract.spec
    return render("rejection.html", spec=spec, findings=findings, provenance=provenance)


def out_of_fold(results: Results) -> tuple[Mask, Floats]:
    """`Results.judged`, without the weights."""
    event, risk, _ = results.judged
    return event, risk


def steps(results: Results) -> dict[str, Increment]:
    """`increment` for each term of the full model."""
    assert results.risk
    table = effect_table(results.risk.model, results.risk.model.selection.full_model)
    return {row["term"]: increment(results, row) for row in table.to_dict("records")}
