"""The functions of `tasks` that the flows run as Prefect tasks."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeVar

from flows.engine.step import Step
from tasks import report, score
from tasks.executor import Executor
from tasks.imputation import censored, draws, fills, mechanisms
from tasks.ingest import arrival, loading
from tasks.parted import dealing, folds, patients, reading, results, rows
from tasks.parted import draws as parted_draws
from tasks.quality import gate, notices, outliers
from tasks.release import history, publish
from tasks.report import rejection
from tasks.risk import model, sensitivity, validation

R = TypeVar("R")


def for_each(function: Callable[..., R]) -> Callable[[Executor, Iterable[Any]], list[R]]:
    """A stage that has the executor call `function` with each tuple of arguments."""
    return lambda executor, calls: [*executor.map(partial(function, *call) for call in calls)]


find = Step("Find the extract", arrival.await_extract)
recognise = Step("Compare with the latest release", history.look_back, shown=False)
count_parts = Step("Measure the extract", dealing.part_count, shown=False)
read = Step("Read the extract", loading.ingest_when_ready)
notice = Step("Find what the columns mean", notices.with_notices)
check = Step("Check its quality", gate.check_quality)
reject = Step("Record the refusal", rejection.reject)
fit_limits = Step("Model the censored cells", censored.fit_limit_models)
screen = Step("Look for outliers", outliers.screen)
fit_submodels = Step("Fit each column's own model", for_each(mechanisms.fit_some_submodels))
find_mechanisms = Step("Check why values are missing", mechanisms.fit_mechanisms)
fit_filler = Step("Fit the imputer", fills.fit_filler)
fill = Step("Fill the gaps", for_each(fills.fill_partition))
fit_sampler = Step("Prepare the draws", draws.fit_sampler)
draw = Step("Draw multiple imputations", for_each(publish.write_draw))
fit_risk = Step("Select the risk model", model.final_risk_model)
predict_fold = Step("Evaluate out of fold", for_each(validation.fit_fold))
vary_shift = Step("Vary the shifts", for_each(sensitivity.vary_shift))
write_report = Step("Write the report", report.release_page)
write_release = Step("Write the release", publish.write_release)
start_draft = Step("Start a draft", lambda store, *kind: store.draft(*kind), shown=False)
keep_refusal = Step("Keep the refusal", lambda store, draft: store.reject(draft), shown=False)
commit = Step("Publish the release", lambda store, draft: store.commit(draft))

# In place of some of those, for an extract that is too long to hold:
deal = Step("Read the extract into parts", reading.deal_and_resolve)
check_parts = Step(check.title, reading.check_rows)
take_sample = Step("Take a sample", patients.long_patients)
screen_parts = Step(screen.title, rows.screen)
fill_parts = Step(fill.title, rows.fill)
fit_folds = Step("Fit the folds", folds.fit_folds)
validate_parts = Step(predict_fold.title, results.validated)
draw_parts = Step(draw.title, parted_draws.draw)

open_job = Step("Open the release and the extract", score.open_job)
score_batch = Step("Complete and score", score.score_batch)
