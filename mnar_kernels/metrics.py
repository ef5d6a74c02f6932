"""How good a risk model's probabilities and alerts are."""

import numpy as np
from sklearn.metrics import roc_auc_score

from mnar_kernels.arrays import Floats, Mask


def alert_threshold(false_negative_cost: float) -> float:
    """Above this probability an alert costs less, on average, than silence."""
    return 1 / (1 + false_negative_cost)


def asymmetric_loss(
    event: Mask, alert: Mask, false_negative_cost: float, weights: Floats | None = None
) -> float:
    """Equation (16) of Sportisse, Boyer and Josse: the two errors' weights add up to one."""
    errors = np.average(false_negative_cost * (event & ~alert) + (~event & alert), weights=weights)
    return float(errors / (1 + false_negative_cost))


def prediction_metrics(
    event: Mask, probability: Floats, false_negative_cost: float, weights: Floats | None = None
) -> dict[str, float | None]:
    """Precision is None where there is no alert. `weights` allow for censored follow-up."""
    area = float(roc_auc_score(event, probability, sample_weight=weights))
    return {"auc": area} | alert_metrics(event, probability, false_negative_cost, weights)


def alert_metrics(
    event: Mask, probability: Floats, false_negative_cost: float, weights: Floats | None = None
) -> dict[str, float | None]:
    """`prediction_metrics` without the AUC."""
    alert = probability > (threshold := alert_threshold(false_negative_cost))

    def mean(values: Floats | Mask, rows: Mask | slice = slice(None)) -> float:
        return float(np.average(values[rows], weights=None if weights is None else weights[rows]))

    return {
        "loss": asymmetric_loss(event, alert, false_negative_cost, weights),
        "sensitivity": mean(alert, event),
        "specificity": 1 - mean(alert, ~event),
        "precision": mean(event, alert) if alert.any() else None,
        "accuracy": mean(alert == event),
        "brier": mean((probability - event) ** 2),
        "threshold": threshold,
    }
