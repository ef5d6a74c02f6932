"""Step 6: predict each patient with a model that never saw them."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from sklearn.model_selection import StratifiedKFold

from expectations.spec import Spec
from mnar_kernels.arrays import Floats, Ints
from mnar_kernels.metrics import alert_threshold, prediction_metrics
from tasks.extract import Extract, Patients
from tasks.mechanisms import check_mechanisms
from tasks.model import RiskModel, fit_risk_model
from tasks.outliers import fit_detector, flags


@dataclass(frozen=True)
class Evaluation:
    out_of_fold: Floats  # (n,) NaN for a row without an outcome
    metrics: dict[str, float | None]


def folds(spec: Spec, patients: Patients) -> list[Ints]:
    """The test rows of each fold, stratified by outcome."""
    known = np.flatnonzero(~np.isnan(patients.outcome))
    splitter = StratifiedKFold(spec.model.folds, shuffle=True, random_state=spec.imputation.seed)
    return [known[test] for _, test in splitter.split(known, patients.outcome[known])]


def predict_fold(spec: Spec, patients: Patients, test: Ints) -> Floats:
    """Everything that learns from data is fitted again, on the other rows alone."""
    training = patients[np.setdiff1d(np.arange(len(patients)), test)]
    if spec.imputation.outliers == "exclude":
        training = training[~flags(fit_detector(spec, training), spec, training.values)]
    risk = fit_risk_model(spec, training, check_mechanisms(spec, training))
    return risk.probabilities(patients.values[test])


def evaluate(
    spec: Spec, patients: Patients, tests: list[Ints], predicted: list[Floats]
) -> Evaluation:
    out_of_fold = np.full(len(patients), np.nan)
    out_of_fold[np.concatenate(tests)] = np.concatenate(predicted)
    known = ~np.isnan(out_of_fold)
    event, cost = patients.outcome[known] == 1, spec.model.false_negative_cost
    return Evaluation(out_of_fold, prediction_metrics(event, out_of_fold[known], cost))


def prediction_table(
    extract: Extract, patients: Patients, risk: RiskModel, evaluation: Evaluation
) -> pa.Table:
    probability = risk.probabilities(patients.values)
    return pa.table(
        {
            **extract.row_keys(),
            "probability": probability,
            "alert": probability > alert_threshold(extract.spec.model.false_negative_cost),
            "out_of_fold_probability": pa.array(evaluation.out_of_fold, from_pandas=True),
        }
    )
