"""The middle of a refresh: from a checked extract to all that its release says.

Each step is started as soon as its inputs are there, and waited for only when its result is needed.
"""

import pyarrow as pa

from expectations.suite import Finding
from flows import steps
from mnar_kernels.arrays import Ints
from tasks.executor import Executor
from tasks.imputation import censored, fills
from tasks.imputation.draw_summary import DrawSummary
from tasks.imputation.mechanisms import submodel_batches
from tasks.ingest.extract import Extract, Patients
from tasks.ingest.loading import Ingested
from tasks.release.results import Results, Risk
from tasks.release.store import Draft
from tasks.risk import sensitivity, validation
from tasks.risk.centres import compare_centres
from tasks.risk.model import RiskModel


def analyse(
    ingested: Ingested, findings: list[Finding], draft: Draft, executor: Executor
) -> Results:
    """The draws are written into the draft as they are made."""
    extract, spec = ingested.extract, ingested.extract.spec
    patients = extract.patients().in_order(extract.order)
    limits = (steps.fit_limits if patients.limits else censored.fit_limit_models)(spec, patients)
    patients = limits.complete(spec, patients)
    tests = validation.folds(spec, patients) if spec.outcome else []
    by_centre = validation.centre_folds(spec, patients) if spec.outcome else []
    # A fold shares nothing with the released models, so it need not wait for them.
    folds = steps.predict_fold.start(executor, [(spec, patients, t) for t in [*tests, *by_centre]])

    screened = steps.screen(extract, patients)
    training = screened.training(spec, patients)
    batches = steps.fit_submodels(
        executor, [(spec, training, b) for b in submodel_batches(spec, training)]
    )
    own = {name: submodel for batch in batches for name, submodel in batch.items()}
    mechanisms = steps.find_mechanisms(spec, training, own)
    filler = steps.fit_filler(spec, training, mechanisms)
    parts = steps.fill.start(
        executor, [(spec, filler, mechanisms, *part) for part in fills.marked_partitions(patients)]
    )
    model = None
    if spec.outcome:
        model = steps.fit_risk(spec, patients, screened, [], mechanisms.for_risk(spec, training))
    varied = sensitivity.columns_to_vary(mechanisms)
    curves = steps.vary_shift.start(
        executor, [(spec, training, mechanisms, model, n) for n in varied]
    )
    numbers, sampler = range(spec.imputation.draws), None
    if numbers:
        bent = model.bent if model else []
        sampler = steps.fit_sampler(spec, patients, mechanisms, screened.kept(spec), bent)
    drawn = steps.draw.start(
        executor, [(extract, patients, sampler, filler, draft, k) for k in numbers]
    )

    fitted = folds.result()
    risk = _validated(extract, patients, model, tests, by_centre, fitted) if model else None
    filled = parts.result()
    by_shift = pa.concat_tables([sensitivity.SCHEMA.empty_table(), *curves.result()])
    draws = DrawSummary.of(spec, sampler, drawn.result()) if sampler else DrawSummary()
    # The filled table is made last, so that the fits need not share memory with it.
    completed = fills.assemble(extract, filler, filled, limits, patients.rows)
    return Results(
        ingested, findings, patients, screened, mechanisms, completed, risk, by_shift, draws, limits
    )


def _validated(
    extract: Extract,
    patients: Patients,
    model: RiskModel,
    tests: list[Ints],
    by_centre: list[Ints],
    folds: list[validation.Fold],
) -> Risk:
    """`folds` are those of the `tests`, and then those of whole centres."""
    spec, centres = extract.spec, None
    evaluation = validation.evaluate_folds(spec, patients, tests, folds[: len(tests)])
    predictions = validation.prediction_table(extract, patients, model, evaluation)
    if spec.centre:
        held_out = None
        if by_centre:
            held_out = validation.evaluate_folds(spec, patients, by_centre, folds[len(tests) :])
        centres = compare_centres(extract, patients, model, held_out)
    return Risk(model, evaluation, predictions, validation.fold_notes(folds), centres)
