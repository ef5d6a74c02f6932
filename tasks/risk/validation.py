"""Predict each patient with a model that never saw them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from sklearn.model_selection import GroupKFold, StratifiedKFold

from expectations.spec import Spec
from mnar_kernels.arrays import Floats, Ints
from mnar_kernels.metrics import alert_threshold, prediction_metrics
from mnar_kernels.notes import NOT_CONVERGED, Note, has_kind, not_converged
from mnar_kernels.performance import auc, calibration_intercept, calibration_slope, share
from tasks.imputation.mechanisms import risk_shifts
from tasks.ingest.extract import Extract, Patients
from tasks.quality.outliers import fit_detector, flags
from tasks.risk.model import RiskModel, fit_risk_model


@dataclass(frozen=True)
class Validation:
    """Each patient's risk by a model that never saw them, and the metrics of those risks."""

    out_of_fold: Floats  # (n,) NaN for a row without an outcome
    metrics: dict[str, float | None]


class Fold(NamedTuple):
    probabilities: Floats  # of its test rows
    converged: bool  # every fit behind them


def folds(spec: Spec, patients: Patients) -> list[Ints]:
    """The test rows of each fold, stratified by outcome."""
    known = np.flatnonzero(~np.isnan(patients.outcome))
    splitter = StratifiedKFold(spec.model.folds, shuffle=True, random_state=spec.imputation.seed)
    return [known[test] for _, test in splitter.split(known, patients.outcome[known])]


def centre_folds(spec: Spec, patients: Patients) -> list[Ints]:
    """The test rows of folds of whole centres. One that would leave too few events is left out."""
    if patients.centres is None:
        return []
    known = np.flatnonzero(~np.isnan(patients.outcome) & ~patients.centres.isna())
    codes = patients.centres.codes[known]
    if (size := min(spec.model.folds, len(np.unique(codes)))) < 2:
        return []
    tests = [known[test] for _, test in GroupKFold(size).split(known, groups=codes)]
    left = (np.delete(patients.outcome, test) for test in tests)
    fewest = (min(np.sum(outcome == 0), np.sum(outcome == 1)) for outcome in left)
    return [test for test, n in zip(tests, fewest, strict=True) if 2 * n >= spec.model.min_events]


def fit_fold(spec: Spec, patients: Patients, test: Ints) -> Fold:
    """Everything that learns from data is fitted again, on the rows outside `test` alone."""
    training, notes = patients[np.setdiff1d(np.arange(len(patients)), test)], []
    if spec.imputation.outliers == "exclude":
        detector = fit_detector(spec, training)
        training, notes = training[~flags(detector, spec, training.measured())], detector.notes_
    shifts, shift_notes = risk_shifts(spec, training)
    risk, held_out = fit_risk_model(spec, training, [], shifts, risks_only=True), patients[test]
    converged = not has_kind([*notes, *shift_notes, *risk.notes], NOT_CONVERGED)
    return Fold(
        risk.probabilities(held_out.values, held_out.unshifted, held_out.centres), converged
    )


def predict_fold(spec: Spec, patients: Patients, test: Ints) -> Floats:
    """The probabilities of `fit_fold` alone."""
    return fit_fold(spec, patients, test).probabilities


def fold_notes(fitted: list[Fold]) -> list[Note]:
    """A warning if some fold's fits did not converge."""
    failed = sum(not fold.converged for fold in fitted)
    fit = f"A fit in {failed} of the {len(fitted)} folds"
    return [not_converged(fit, "The out-of-fold figures are approximate.")] if failed else []


def evaluate(
    spec: Spec, patients: Patients, tests: list[Ints], predicted: list[Floats]
) -> Validation:
    """Join the risks that were `predicted` for each fold's `tests` rows, and score them."""
    out_of_fold = joined(len(patients), tests, predicted)
    known = ~np.isnan(out_of_fold)
    event, risks = patients.outcome[known] == 1, out_of_fold[known]
    metrics = prediction_metrics(event, risks, spec.model.false_negative_cost)
    alert = risks > alert_threshold(spec.model.false_negative_cost)
    rates = {
        "sensitivity": alert[event],
        "specificity": ~alert[~event],
        "precision": event[alert],
        "negative_predictive_value": ~event[~alert],
    }
    estimates = {
        "auc": auc(event, risks),
        "calibration_slope": calibration_slope(event, risks),
        "calibration_intercept": calibration_intercept(event, risks),
    } | {name: share(int(own.sum()), len(own)) if len(own) else None for name, own in rates.items()}
    for name, found in estimates.items():
        metrics |= zip((name, f"{name}_lower", f"{name}_upper"), found or [None] * 3, strict=True)
    return Validation(out_of_fold, metrics)


def joined(n: int, tests: list[Ints], predicted: list[Floats]) -> Floats:
    """(n,) with NaN for a row that is in no fold."""
    risks = np.full(n, np.nan)
    for test, own in zip(tests, predicted, strict=True):
        risks[test] = own
    return risks


def prediction_table(
    extract: Extract, patients: Patients, risk: RiskModel, evaluation: Validation
) -> pa.Table:
    """The rows of predictions.parquet."""
    probability = risk.probabilities(patients.values, patients.unshifted, patients.centres)
    return pa.table(
        {
            **extract.row_keys(),
            "probability": probability,
            "alert": probability > alert_threshold(extract.spec.model.false_negative_cost),
            "out_of_fold_probability": pa.array(evaluation.out_of_fold, from_pandas=True),
        }
    )
