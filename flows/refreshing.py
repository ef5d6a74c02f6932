"""The main flow: from an extract to a release."""

import sys
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from expectations.spec import Spec
from expectations.suite import Finding, GateError
from flows import notifying, steps
from flows.analysis import analyse
from flows.analysis_by_parts import analyse_by_parts
from flows.engine import artifacts
from flows.engine.deadline import time_limit
from flows.engine.runtime import mnar_flow
from flows.engine.step import Step
from flows.engine.workers import executing
from flows.opening import Opening
from flows.parameters import with_parameters
from mnar_kernels.notes import Note
from tasks.executor import Executor
from tasks.ingest.loading import Ingested
from tasks.ingest.request import Request
from tasks.parted.shelf import Shelf
from tasks.quality import drift
from tasks.quality.gate import refusal, worst_first
from tasks.release.history import History
from tasks.release.provenance import Provenance
from tasks.release.releases import Release, readable
from tasks.release.store import Draft, Store
from tasks.report.headlines import headlines


@dataclass(frozen=True)
class Refreshed:
    release: Path  # the one that was published, or else the latest
    published: bool
    headlines: list[str]
    warnings: list[Note] = field(default_factory=list)


@mnar_flow("refresh", notifying.of_failure, on_crashed=[notifying.of_crash])
@with_parameters
def refresh(
    extract: str,
    out: str,
    spec: str,
    request: Request,
    dask: str,
    force: bool,
    accept_changes: bool,
) -> Refreshed:
    """Check an extract, fill its gaps, fit the risk model and publish a release."""
    store, stated = Store(Path(out)), request.spec or Spec()
    news: list[Finding] = []
    with (
        time_limit(stated.refresh.max_minutes) as deadline,
        artifacts.progress_bar(expected_steps=16),
    ):
        opening = Opening.find(extract, request)
        with ExitStack() as held:
            if hold_folder(store, held, deadline.seconds_left):
                opening = Opening.find(extract, request)  # a newer one may have come meanwhile
            history = steps.recognise(store, opening.arrived.path, request, force)
            if history.same:
                line = f"Nothing new since release {history.same.name}. --force publishes it again."
                result = Refreshed(store.latest() or history.same, False, [line])
            else:
                parts = steps.count_parts(opening.arrived.path, request)
                with executing(dask) as executor:
                    result, news = _publish(
                        opening, parts, store, history, accept_changes, executor
                    )
    name = released.registry if (released := readable(result.release)) else stated.name
    where = artifacts.show_report(name, result.release / "report.html", result.headlines)
    unsent = notifying.of_warnings(spec, result.release, news)
    first = sum(finding.changes_question for finding in news)
    result.warnings[first:first] = [Note(text, "notice_not_sent", "warning") for text in unsent]
    artifacts.log([*result.headlines, where], result.warnings)
    return result


def _hold_folder(store: Store, held: ExitStack, seconds: float | None) -> bool:
    """Take the folder's lock until `held` is closed. Returns whether another refresh had it."""
    busy = store.is_busy()
    held.enter_context(store.locked(seconds, lambda: artifacts.waiting("Wait for another refresh")))
    return busy


hold_folder = Step("Take the output folder", _hold_folder, shown=False)


def _publish(
    opening: Opening,
    parts: int,
    store: Store,
    history: History,
    accept_changes: bool,
    executor: Executor,
) -> tuple[Refreshed, list[Finding]]:
    """The result, and those of its warnings that are new."""
    if parts > 1:
        executor.expect(sys.maxsize)
        shelf = Shelf(store.shelf, executor.map)
        dealt, ingested, findings = opening.deal_and_check(parts, shelf)
        analysis = partial(analyse_by_parts, dealt)
    else:
        ingested, findings = opening.read_and_check(executor.expect)
        analysis = partial(analyse, executor=executor)
    extract, before = ingested.extract, history.latest
    limits = extract.spec.changes.never_stopping() if accept_changes else extract.spec.changes
    attempt = _Attempt(ingested, opening.request, store, before)
    profile = drift.profile(extract)
    if before:
        findings += drift.question_changes(before.manifest, extract.spec)
        findings += drift.data_changes(before.manifest["profile"], profile, limits)
    attempt.stop_if_critical(findings)

    draft = steps.start_draft(store)
    results = analysis(ingested, findings, draft)
    if before:
        findings += drift.model_changes(
            before.manifest, results.terms, results.metrics["auc"], limits, results.metrics
        )
    attempt.stop_if_critical(findings)

    results = replace(results, findings=worst_first(findings))
    provenance = attempt.provenance(draft)
    page = steps.write_report(results, provenance)
    steps.write_release(draft, results, provenance, profile, page)
    release = steps.commit(store, draft)
    store.prune(extract.spec.refresh.keep, spare=before.folder if before else None)
    artifacts.show_release(results)
    news = history.new_warnings(results.checks)
    return Refreshed(release, True, headlines(results), results.warnings), news


@dataclass(frozen=True)
class _Attempt:
    """One refresh, which ends in a release or in a refusal."""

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
        findings, draft = worst_first(findings), steps.start_draft(self.store, "rejected")
        steps.reject(draft, self.ingested, findings, self.provenance(draft))
        report = steps.keep_refusal(self.store, draft) / "report.html"
        name = self.ingested.extract.spec.name
        artifacts.show_quality(name, findings)
        reasons = refusal(self.ingested.path, findings)
        error = GateError(f"{reasons}\n{artifacts.show_report(name, report)}")
        error.findings, error.report = findings, report.absolute()
        raise error
