"""The main flow: from an extract to a release."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import pyarrow as pa

from expectations.errors import ExtractError
from expectations.spec import Spec
from expectations.suite import Finding
from flows import artifacts, steps, workers
from flows.parameters import AS_IN_SPEC, MethodChoice, Names, Optional, Required, request_of
from flows.runtime import mnar_flow
from tasks import changes, evaluate, impute, sensitivity
from tasks.extract import Extract, Patients
from tasks.ingest import Ingested
from tasks.mechanisms import Mechanisms
from tasks.outliers import Screened
from tasks.provenance import Provenance, fingerprint
from tasks.quality import refusal, worst_first
from tasks.reading import input_hash
from tasks.releases import Release, already_published, readable
from tasks.report.headlines import headlines
from tasks.resolution import Request
from tasks.results import Results, Risk
from tasks.store import Draft, Store


@dataclass(frozen=True)
class Refreshed:
    release: Path  # the one that was published, or else the latest
    published: bool
    headlines: list[str]
    warnings: list[str] = field(default_factory=list)


@mnar_flow("refresh")
def refresh(
    extract: Required,
    out: Required,
    spec: Optional = "",
    id: Optional = "",
    outcome: Optional = "",
    positive: Optional = "",
    mnar: Names = [],  # noqa: B006  it is never changed, and the form needs a list
    method: MethodChoice = AS_IN_SPEC,
    dask: Optional = "",
    force: bool = False,
    accept_changes: bool = False,
) -> Refreshed:
    """Check an extract, fill its gaps, fit the risk model and publish a release.

    Args:
        extract: Full path of the extract: a file, a folder of parts, or a pattern for the newest.
        out: Full path of the folder that holds the releases.
        spec: Full path of the TOML spec. If empty, one is inferred.
        id: The column that identifies a patient, if not the spec's.
        outcome: The yes/no column to predict, if not the spec's.
        positive: The outcome's event, where that is not evident.
        mnar: More columns whose own value may be why they are missing.
        method: How to fill the gaps.
        dask: "local", or a Dask scheduler's address. If empty, this process does the work.
        force: Publish even if the extract, spec and version are those of the last release.
        accept_changes: Publish even if the extract has collapsed since the last release.
    """
    request, store = (
        request_of(spec, id, outcome, positive, mnar, method),
        Store(Path(out).expanduser()),
    )
    with artifacts.progress_bar(expected_steps=14):
        arrived = steps.find(extract, (request.spec or Spec()).refresh.settle_seconds)
        with store.locked():
            same = not force and already_published(
                store, fingerprint(input_hash(arrived.path), request)
            )
            if same:
                line = f"Nothing new since release {same.name}. --force publishes it again."
                result = Refreshed(store.latest() or same, False, [line])
            else:
                with workers.working(dask):
                    result = _publish(
                        steps.read(arrived.path, request), request, store, accept_changes
                    )
    artifacts.log([*result.headlines, f"Report: {result.release / 'report.html'}"], result.warnings)
    return result


def _publish(ingested: Ingested, request: Request, store: Store, accept_changes: bool) -> Refreshed:
    extract, before = ingested.extract, readable(store.latest())
    limits = extract.spec.changes.never_stopping() if accept_changes else extract.spec.changes
    gate = _Gate(ingested, request, store, before)
    findings = steps.check([extract], ingested.notes)
    profile = changes.profile(extract)
    if before:
        findings += changes.data_changes(before.manifest["profile"], profile, limits)
    gate.stop_if_critical(findings)

    draft = store.draft()
    results = _analyse(ingested, findings, draft)
    if before:
        findings += changes.model_changes(
            before.manifest, results.terms, results.metrics["auc"], limits
        )
    gate.stop_if_critical(findings)

    results, provenance = replace(results, findings=worst_first(findings)), gate.provenance(draft)
    page = steps.write_report(results, provenance)
    steps.write_release(draft, results, provenance, profile, page)
    release = store.commit(draft)
    store.prune(extract.spec.refresh.keep, spare=before.folder if before else None)
    artifacts.show_release(results)
    return Refreshed(release, True, headlines(results), results.warnings)


def _analyse(ingested: Ingested, findings: list[Finding], draft: Draft) -> Results:
    extract, spec, patients = ingested.extract, ingested.extract.spec, ingested.extract.patients()
    screened = steps.screen(extract, patients)
    training = screened.training(spec, patients)
    mechanisms = steps.find_mechanisms(spec, training)
    filler = steps.fit_filler(spec, training, mechanisms)
    # The filled table is made last, so that the fits need not share memory with it.
    risk = _risk(extract, patients, screened, mechanisms.self_masked)
    curves = _sensitivity(spec, training, mechanisms, risk)
    _draws(extract, patients, training, mechanisms, filler, draft)
    parts = steps.fill.each((spec, filler, mechanisms, p) for p in impute.partitions(patients))
    completed = impute.assemble(extract, filler, parts)
    return Results(ingested, findings, patients, screened, mechanisms, completed, risk, curves)


def _sensitivity(
    spec: Spec, training: Patients, mechanisms: Mechanisms, risk: Risk | None
) -> pa.Table:
    varied = sensitivity.columns_to_vary(mechanisms)
    calls = ((spec, training, mechanisms, risk and risk.model, name) for name in varied)
    return pa.concat_tables(
        [sensitivity.SCHEMA.empty_table(), *steps.vary_shift.each(calls, varied)]
    )


def _draws(
    extract: Extract,
    patients: Patients,
    training: Patients,
    mechanisms: Mechanisms,
    filler: impute.Filler,
    draft: Draft,
) -> None:
    if numbers := range(extract.spec.imputation.draws):
        sampler = steps.fit_sampler(extract.spec, training, mechanisms)
        steps.draw.each((extract, patients, sampler, filler, draft, k) for k in numbers)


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


@dataclass(frozen=True)
class _Gate:
    ingested: Ingested
    request: Request
    store: Store
    before: Release | None

    def provenance(self, draft: Draft) -> Provenance:
        previous = self.before.folder.name if self.before else None
        return Provenance.of(draft.name, previous, self.ingested, self.request)

    def stop_if_critical(self, findings: list[Finding]) -> None:
        if not any(finding.stops for finding in findings):
            return
        findings, draft = worst_first(findings), self.store.draft("rejected")
        steps.reject(draft, self.ingested, findings, self.provenance(draft))
        report = self.store.reject(draft) / "report.html"
        artifacts.show_quality(self.ingested.extract.spec.name, findings)
        raise ExtractError(f"{refusal(self.ingested.path, findings)}\nReport: {report}")
