"""Predict each patient with a model that never saw them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from sklearn.model_selection import GroupKFold

from expectations.spec import Spec
from mnar_kernels import LikelihoodOutlierDetector
from mnar_kernels.arrays import Floats, Ints, Mask
from mnar_kernels.metrics import alert_threshold
from mnar_kernels.notes import NOT_CONVERGED, Note, has_kind, not_converged
from tasks.features.outcomes import had_event
from tasks.imputation.mechanisms import risk_shifts
from tasks.ingest.extract import Extract, Patients
from tasks.quality.outliers import fit_detector, flags
from tasks.risk.measures import measures
from tasks.risk.model import RiskModel, fit_risk_model
from tasks.risk.support import limiting


@dataclass(frozen=True)
class Validation:
    """Each patient's risk by a model that never saw them, and the metrics of those risks."""

    out_of_fold: Floats  # (n,) NaN for a row without an outcome
    metrics: dict[str, float | None]
    plain: Floats | None = None  # (n,) see `plainly_predicted`


class Fold(NamedTuple):
    probabilities: Floats  # of its test rows
    converged: bool  # every fit behind them
    plain: Floats | None = None


def folds(spec: Spec, patients: Patients) -> list[Ints]:
    """The test rows of each fold, stratified by outcome.

    Each outcome's patients are cut into runs in the order of their hashes, so most of them stay in
    their fold as the registry grows. Patients who were not put `in_order` are shuffled.
    """
    rows, count = np.arange(len(patients)), spec.model.folds
    if patients.rows is None:
        np.random.default_rng(spec.imputation.seed).shuffle(rows)
    event = had_event(spec, patients)[rows]
    others, events = (np.array_split(rows[event == value], count) for value in (0, 1))
    return [np.sort(np.concatenate(pair)) for pair in zip(others, events, strict=True)]


def centre_folds(spec: Spec, patients: Patients) -> list[Ints]:
    """The test rows of folds of whole centres. One that would leave too few events is left out."""
    if patients.centres is None:
        return []
    known = np.flatnonzero(~np.isnan(patients.outcome) & ~patients.centres.isna())
    codes = patients.centres.codes[known]
    if (size := min(spec.model.folds, len(np.unique(codes)))) < 2:
        return []
    tests = [known[test] for _, test in GroupKFold(size).split(known, groups=codes)]
    kinds = [own & ~np.isnan(patients.outcome) for own in limiting(spec, patients.outcome == 1)]
    fewest = (min(np.delete(own, test).sum() for own in kinds) for test in tests)
    return [test for test, n in zip(tests, fewest, strict=True) if 2 * n >= spec.model.min_events]


class FoldModel(NamedTuple):
    risk: RiskModel
    converged: bool  # every fit behind it

    def predict(self, held_out: Patients) -> Fold:
        risks = self.risk.probabilities(held_out.values, held_out.unshifted, held_out.centres)
        return Fold(risks, self.converged, self.risk.plain_predictions(held_out))


def fit_fold(spec: Spec, patients: Patients, test: Ints) -> Fold:
    """Everything that learns from data is fitted again, on the rows outside `test` alone."""
    training = np.ones(len(patients), dtype=bool)
    training[test] = False
    return fit_fold_model(spec, patients[training]).predict(patients[test])


def fit_fold_model(spec: Spec, training: Patients) -> FoldModel:
    notes = []
    if spec.imputation.outliers == "exclude":
        detector = fit_detector(spec, training)
        training = training[~training.by_row(partial(_flags, detector, spec))]
        notes = detector.notes_
    shifts, shift_notes = risk_shifts(spec, training.sample)
    risk = fit_risk_model(spec, training, [], shifts, risks_only=True)
    return FoldModel(risk, not has_kind([*notes, *shift_notes, *risk.notes], NOT_CONVERGED))


def _flags(detector: LikelihoodOutlierDetector, spec: Spec, patients: Patients) -> Mask:
    return flags(detector, spec, patients.measured())


def predict_fold(spec: Spec, patients: Patients, test: Ints) -> Floats:
    """The probabilities of `fit_fold` alone."""
    return fit_fold(spec, patients, test).probabilities


def fold_notes(fitted: Sequence[Fold | FoldModel]) -> list[Note]:
    """A warning if some fold's fits did not converge."""
    failed = sum(not fold.converged for fold in fitted)
    fit = f"A fit in {failed} of the {len(fitted)} folds"
    return [not_converged(fit, "The out-of-fold figures are approximate.")] if failed else []


def evaluate(
    spec: Spec,
    patients: Patients,
    tests: list[Ints],
    predicted: list[Floats],
    plain: list[Floats] | None = None,
) -> Validation:
    """Join what was `predicted` for each fold's `tests` rows, and score it."""
    own, plainly = (
        joined(len(patients), tests, parts) for parts in (predicted, plain or predicted)
    )
    return Validation(own, measures(spec, patients, own, plainly), plainly)


def evaluate_folds(
    spec: Spec, patients: Patients, tests: list[Ints], fitted: list[Fold]
) -> Validation:
    plain = [fold.probabilities if fold.plain is None else fold.plain for fold in fitted]
    return evaluate(spec, patients, tests, [fold.probabilities for fold in fitted], plain)


def joined(n: int, tests: list[Ints], predicted: list[Floats]) -> Floats:
    """(n,) with NaN for a row that is in no fold."""
    risks = np.full(n, np.nan)
    for test, own in zip(tests, predicted, strict=True):
        risks[test] = own
    return risks


def prediction_table(
    extract: Extract, patients: Patients, risk: RiskModel, evaluation: Validation
) -> pa.Table:
    """The rows of predictions.parquet, in the file's order."""
    spec, own = extract.spec, pa.array(evaluation.out_of_fold, from_pandas=True)
    predicted = risk.probabilities(patients.values, patients.unshifted, patients.centres)
    columns = extract.row_keys(patients.rows) | prediction_columns(spec, len(patients), predicted)
    columns["out_of_fold_probability"] = own
    if spec.family == "linear":
        columns |= {
            "out_of_fold_probability": columns["probability"],
            "out_of_fold_prediction": own,
        }
    if spec.family == "cox":
        columns["out_of_fold_net_probability"] = pa.array(evaluation.plain, from_pandas=True)
    return pa.table(columns).take(patients.in_file_order(np.arange(len(patients))))


def prediction_columns(spec: Spec, n: int, predicted: Floats | None) -> dict[str, pa.Array]:
    """A risk and its alert. They are empty without a model, and beside a linear one's number."""
    empty = {"probability": pa.nulls(n, pa.float64()), "alert": pa.nulls(n, pa.bool_())}
    if predicted is None:
        return empty
    if spec.family == "linear":
        return empty | {"prediction": pa.array(predicted)}
    alerts = predicted > alert_threshold(spec.model.false_negative_cost)
    return {"probability": pa.array(predicted), "alert": pa.array(alerts)}
