"""How well predictions for patients that a model never saw agree with their outcomes."""

from collections.abc import Mapping

import numpy as np

from expectations.spec import Spec
from mnar_kernels import performance
from mnar_kernels.arrays import Floats
from mnar_kernels.metrics import alert_metrics, alert_threshold
from mnar_kernels.performance import Estimate, numeric_metrics, weighted_share
from mnar_kernels.survival import concordance
from tasks.features.outcomes import Judged, status
from tasks.ingest.extract import Patients

Metrics = dict[str, float | None]


def measures(spec: Spec, patients: Patients, predicted: Floats, plain: Floats) -> Metrics:
    """Both are (n,), with NaN for a row that was not predicted. See `plainly_predicted`."""
    rows = ~np.isnan(predicted)
    if spec.family == "linear":
        found = numeric_metrics(patients.outcome[rows], predicted[rows])
        if patients.logs_outcome:
            logs = (patients.modelled(own)[rows] for own in (patients.outcome, plain))
            found["log_r_squared"] = numeric_metrics(*logs)["r_squared"]
        return {"auc": None} | _flat(found)
    metrics = _of_risks(status(spec, patients).beside(predicted), spec.model.false_negative_cost)
    if patients.time is None:
        return metrics
    index = concordance(patients.time[rows], patients.outcome[rows] == 1, plain[rows])
    return metrics | _flat({"c_index": index}) | {"horizon": spec.model.horizon}


def _of_risks(judged: Judged, cost: float) -> Metrics:
    (event, risks, weights), alert = judged, judged.risk > alert_threshold(cost)
    if event.all() or not event.any():
        return {"auc": None}
    rates = {
        "sensitivity": (alert, event),
        "specificity": (~alert, ~event),
        "precision": (event, alert),
        "negative_predictive_value": (~event, ~alert),
    }
    estimates = {
        "auc": performance.auc(*judged),
        "calibration_slope": performance.calibration_slope(*judged),
        "calibration_intercept": performance.calibration_intercept(*judged),
    } | {
        name: weighted_share(marks[rows], None if weights is None else weights[rows])
        for name, (marks, rows) in rates.items()
    }
    return {"auc": None} | alert_metrics(event, risks, cost, weights) | _flat(estimates)


def _flat(estimates: Mapping[str, Estimate | None]) -> Metrics:
    metrics: Metrics = {}
    for name, found in estimates.items():
        metrics |= zip((name, f"{name}_lower", f"{name}_upper"), found or [None] * 3, strict=True)
    return metrics
