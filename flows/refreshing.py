"""The main flow: from an extract to a release."""

from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
from prefect.runtime import flow_run

from expectations.errors import ExtractError
from expectations.spec_file import load_spec
from expectations.suite import Finding
from flows import steps
from flows.runtime import mnar_flow
from tasks import evaluate, sensitivity
from tasks.extract import Extract, Patients
from tasks.ingest import Ingested
from tasks.outliers import Screened
from tasks.provenance import Provenance
from tasks.report.headlines import headlines
from tasks.resolution import Request
from tasks.results import Results, Risk
from tasks.store import Draft, Store


@dataclass(frozen=True)
class Refreshed:
    release: Path
    headlines: list[str]
    warnings: list[str]


@mnar_flow("mnar-refresh", lambda: f"refresh {Path(flow_run.parameters['extract']).name}")
def refresh(
    extract: Path,
    out: Path,
    spec: str = "",
    id: str = "",
    outcome: str = "",
    positive: str = "",
    mnar: tuple[str, ...] = (),
    method: str = "",
) -> Refreshed:
    """Check an extract, fill its gaps, fit the risk model and publish a release."""
    request = Request(load_spec(spec) if spec else None, id, outcome, positive, mnar, method)
    ingested = steps.read(extract, request)
    findings = steps.check([ingested.extract], ingested.notes)
    store = Store(out)
    with store.locked():
        _stop_if_critical(store, ingested, findings)
        draft = store.draft()
        results = _analyse(ingested, findings, draft)
        provenance = Provenance.of(draft.name, ingested)
        page = steps.write_report(results, provenance)
        release = steps.release(store, draft, results, provenance, page)
    return Refreshed(release, headlines(results), results.warnings)


def _stop_if_critical(store: Store, ingested: Ingested, findings: list[Finding]) -> None:
    if reasons := [f"- {finding}" for finding in findings if finding.stops]:
        folder = steps.reject(store, ingested, findings)
        opening = f"{ingested.path.name} was refused, and nothing was published:"
        raise ExtractError("\n".join([opening, *reasons, f"Report: {folder / 'report.html'}"]))


def _analyse(ingested: Ingested, findings: list[Finding], draft: Draft) -> Results:
    extract, spec, patients = ingested.extract, ingested.extract.spec, ingested.extract.patients()
    screened = steps.screen(extract, patients)
    training = screened.training(spec, patients)
    mechanisms = steps.find_mechanisms(spec, training)
    completed = steps.complete(extract, patients, training, mechanisms)
    if spec.imputation.draws:
        sampler = steps.fit_sampler(spec, training, mechanisms)
        numbers = range(spec.imputation.draws)
        steps.draw.each((extract, sampler, completed.filler, draft, k) for k in numbers)
    risk = _risk(extract, patients, screened, mechanisms.self_masked)
    varied = steps.vary_shift.each(
        (spec, training, mechanisms, risk and risk.model, name)
        for name in sensitivity.columns_to_vary(mechanisms)
    )
    curves = pa.concat_tables([sensitivity.SCHEMA.empty_table(), *varied])
    return Results(ingested, findings, patients, screened, mechanisms, completed, risk, curves)


def _risk(
    extract: Extract, patients: Patients, screened: Screened, self_masked: list[str]
) -> Risk | None:
    spec = extract.spec
    if not spec.outcome:
        return None
    model = steps.fit_risk(spec, patients, screened, self_masked)
    tests = evaluate.folds(spec, patients)
    predicted = steps.predict_fold.each((spec, patients, test) for test in tests)
    evaluation = evaluate.evaluate(spec, patients, tests, predicted)
    return Risk(model, evaluation, evaluate.prediction_table(extract, patients, model, evaluation))
