"""The flow that ranks the imputation methods on one registry."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, get_args

from pydantic import Field

from expectations.errors import ExtractError
from expectations.spec import Method, Spec
from flows import artifacts, steps, workers
from flows.parameters import Names, Optional, Required, request_of
from flows.runtime import mnar_flow
from tasks.compare.design import design_comparison
from tasks.compare.page import write_comparison
from tasks.compare.trials import BASELINES, run_trials
from tasks.compare.verdict import judge
from tasks.provenance import Provenance
from tasks.quality import refusal

# Here, not with the other steps, so that no other flow waits for the forests to be imported.
plan = steps.Step("Plan the comparison", design_comparison)
attempt = steps.Step("Try", run_trials)
write = steps.Step("Write the comparison", write_comparison)


@dataclass(frozen=True)
class Compared:
    page: Path
    recommended: str | None
    headlines: list[str]
    warnings: list[str]


@mnar_flow("compare")
def compare(
    extract: Required,
    out: Required,
    spec: Optional = "",
    id: Optional = "",
    outcome: Optional = "",
    positive: Optional = "",
    mnar: Names = [],  # noqa: B006  it is never changed, and the form needs a list
    dask: Optional = "",
    repeats: Annotated[int, Field(ge=2, le=100)] = 6,
    max_rows: Annotated[int, Field(ge=100)] = 2500,
) -> Compared:
    """Rank the imputation methods on this registry.

    Args:
        extract: Full path of the extract: a file, a folder of parts, or a pattern for the newest.
        out: Full path of the folder for comparison.parquet and comparison.html.
        spec: Full path of the TOML spec. If empty, one is inferred.
        id: The column that identifies a patient, if not the spec's.
        outcome: The yes/no column to predict, if not the spec's.
        positive: The outcome's event, where that is not evident.
        mnar: More columns whose own value may be why they are missing.
        dask: "local", or a Dask scheduler's address. If empty, this process does the work.
        repeats: How many times to hide values, and to split the patients.
        max_rows: A longer extract is subsampled to this many rows, or more if events are rare.
    """
    request, folder = request_of(spec, id, outcome, positive, mnar), Path(out).expanduser()
    with artifacts.progress_bar(expected_steps=5 + len(get_args(Method)) + len(BASELINES)):
        arrived = steps.find(extract, (request.spec or Spec()).refresh.settle_seconds)
        ingested = steps.read(arrived.path, request)
        findings = steps.check([ingested.extract], ingested.notes)
        if any(finding.stops for finding in findings):
            raise ExtractError(refusal(arrived.path, findings))
        design = plan(ingested.extract, repeats, max_rows)
        folder.mkdir(parents=True, exist_ok=True)  # if this must fail, then before the long part
        methods = [*get_args(Method), *(BASELINES if design.predicts else ())]
        with workers.working(dask):
            found = attempt.each(((design, method) for method in methods), methods, one_by_one=True)
        verdict = judge([trial for trials in found for trial in trials])
        page = write(folder, design, verdict, Provenance.of("", None, ingested, request))
    scores = verdict.table.to_pandas().query("metric in ('error', 'loss')").iloc[:, :6]
    artifacts.show(design.spec.name, "comparison", verdict.headlines[0], scores.to_dict("records"))
    artifacts.log([*verdict.headlines, f"Report: {page}"], verdict.failures)
    return Compared(page, verdict.recommended, verdict.headlines, verdict.failures)
