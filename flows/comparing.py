"""The flow that ranks the imputation methods on one registry."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import get_args

from expectations.errors import ExtractError
from expectations.spec import Method
from flows.engine import artifacts
from flows.engine.deadline import time_limit
from flows.engine.runtime import mnar_flow
from flows.engine.step import Step
from flows.engine.workers import executing
from flows.opening import Opening
from flows.parameters import with_parameters
from mnar_kernels.notes import Note
from tasks.compare.design import Design, plan_comparison
from tasks.compare.page import refuse_other_files, write_comparison
from tasks.compare.recommendation import judge
from tasks.compare.trials import BASELINES, Trial, run_trials
from tasks.executor import Executor
from tasks.ingest.request import Request
from tasks.partitions import temporary_store
from tasks.quality.gate import refusal
from tasks.release.provenance import Provenance


def _try_method(design: Design, method: str, executor: Executor) -> list[Trial]:
    (trials,) = executor.map([partial(run_trials, design, method)])
    return trials


# Here, not with the other steps, so that no other flow waits for the forests to be imported.
plan = Step("Plan the comparison", plan_comparison)
attempt = Step("Try", _try_method)
write = Step("Write the comparison", write_comparison)


@dataclass(frozen=True)
class Compared:
    page: Path
    recommended: str | None
    headlines: list[str]
    warnings: list[Note]


@mnar_flow("compare")
@with_parameters
def compare(
    extract: str, out: str, request: Request, dask: str, repeats: int, max_rows: int
) -> Compared:
    """Rank the imputation methods on this registry."""
    refuse_other_files(folder := Path(out))
    with (
        time_limit(None),
        artifacts.progress_bar(expected_steps=6 + len(get_args(Method)) + len(BASELINES)),
    ):
        with temporary_store() as store:
            ingested, findings = Opening.find(extract, request).read_and_check(store)
            if any(finding.stops for finding in findings):
                raise ExtractError(refusal(ingested.path, findings))
            design = plan(ingested.extract, repeats, max_rows)
        folder.mkdir(parents=True, exist_ok=True)  # if this must fail, then before the long part
        methods = [*get_args(Method), *(BASELINES if design.predicts else ())]
        with executing(dask) as executor:
            tries = [replace(attempt, title=f"Try {m}").start(design, m, executor) for m in methods]
            result = judge([trial for tried in tries for trial in tried.result()])
        page = write(folder, design, result, Provenance.of("", None, ingested, request))
    scores = result.table.to_pandas().query("metric in ('error', 'loss')").iloc[:, :6]
    artifacts.show(design.spec.name, "comparison", result.headlines[0], scores.to_dict("records"))
    warnings = [*result.failures, *sorted(n for n in ingested.notes if n.severity == "warning")]
    where = artifacts.show_report(design.spec.name, page, result.headlines)
    artifacts.log([*result.headlines, where], warnings)
    return Compared(page, result.recommended, result.headlines, warnings)
