"""Predict each patient with a model that never saw them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from sklearn.model_selection import StratifiedKFold

from expectations.spec import Spec
from mnar_kernels.arrays import Floats, Ints
from mnar_kernels.metrics import alert_threshold, prediction_metrics
from mnar_kernels.notes import NOT_CONVERGED, Note, has_kind, not_converged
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


def fit_fold(spec: Spec, patients: Patients, test: Ints) -> Fold:
    """Everything that learns from data is fitted again, on the rows outside `test` alone."""
    training, notes = patients[np.setdiff1d(np.arange(len(patients)), test)], []
    if spec.imputation.outliers == "exclude":
        detector = fit_detector(spec, training)
        training, notes = training[~flags(detector, spec, training.measured())], detector.notes_
    shifts, shift_notes = risk_shifts(spec, training)
    risk, held_out = fit_risk_model(spec, training, [], shifts), patients[test]
    converged = not has_kind([*notes, *shift_notes, *risk.notes], NOT_CONVERGED)
    return Fold(risk.probabilities(held_out.values, held_out.unshifted), converged)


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
    out_of_fold = np.full(len(patients), np.nan)
    out_of_fold[np.concatenate(tests)] = np.concatenate(predicted)
    known = ~np.isnan(out_of_fold)
    event, cost = patients.outcome[known] == 1, spec.model.false_negative_cost
    return Validation(out_of_fold, prediction_metrics(event, out_of_fold[known], cost))


def prediction_table(
    extract: Extract, patients: Patients, risk: RiskModel, evaluation: Validation
) -> pa.Table:
    """The rows of predictions.parquet."""
    probability = risk.probabilities(patients.values, patients.unshifted)
    return pa.table(
        {
            **extract.row_keys(),
            "probability": probability,
            "alert": probability > alert_threshold(extract.spec.model.false_negative_cost),
            "out_of_fold_probability": pa.array(evaluation.out_of_fold, from_pandas=True),
        }
    )
