"""Version 0.1's `flows.steps`, each with the function that it had then."""

from flows.engine.calls import RETRY_SECONDS as RETRY_SECONDS
from flows.engine.step import P as P
from flows.engine.step import R as R
from mnar_moves.adapters import stages
from mnar_moves.adapters.engine import Step
from tasks import report, score
from tasks.imputation import draws, filled_rows, fills, mechanisms
from tasks.ingest import arrival
from tasks.quality import gate
from tasks.release import publish
from tasks.report import rejection

find = Step("Find the extract", arrival.await_extract)
read = Step("Read the extract", stages.ingest_when_ready)
check = Step("Check its quality", gate.check_quality)
reject = Step("Record the refusal", rejection.reject)
screen = Step("Look for outliers", stages.screen)
find_mechanisms = Step("Check why values are missing", mechanisms.fit_mechanisms)
fit_filler = Step("Fit the imputer", fills.fit_filler)
fill = Step("Fill the gaps", filled_rows.fill_partition)
fit_sampler = Step("Prepare the draws", draws.fit_sampler)
draw = Step("Draw multiple imputations", stages.write_draw)
fit_risk = Step("Select the risk model", stages.final_risk_model)
predict_fold = Step("Evaluate out of fold", stages.predict_fold)
vary_shift = Step("Vary the shifts", stages.vary_shift)
write_report = Step("Write the report", report.release_page)
write_release = Step("Write the release", publish.write_release)
open_job = Step("Open the release and the extract", score.open_job)
score_batch = Step("Complete and score", stages.score_batch)
