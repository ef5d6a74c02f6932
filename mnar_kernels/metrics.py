"""How good a risk model's probabilities and alerts are."""

import numpy as np
from sklearn.metrics import roc_auc_score

from mnar_kernels.arrays import Floats, Mask


def alert_threshold(false_negative_cost: float) -> float:
    """Above this probability an alert costs less, on average, than silence."""
    return 1 / (1 + false_negative_cost)


def asymmetric_loss(event: Mask, alert: Mask, false_negative_cost: float) -> float:
    """Equation (16) of Sportisse, Boyer and Josse: the two errors' weights add up to one."""
    errors = false_negative_cost * np.mean(event & ~alert) + np.mean(~event & alert)
    return float(errors / (1 + false_negative_cost))


def prediction_metrics(
    event: Mask, probability: Floats, false_negative_cost: float
) -> dict[str, float | None]:
    """Precision is None where there is no alert."""
    threshold = alert_threshold(false_negative_cost)
    alert = probability > threshold
    return {
        "auc": float(roc_auc_score(event, probability)),
        "loss": asymmetric_loss(event, alert, false_negative_cost),
        "sensitivity": float(alert[event].mean()),
        "specificity": float(1 - alert[~event].mean()),
        "precision": float(event[alert].mean()) if alert.any() else None,
        "accuracy": float(np.mean(alert == event)),
        "brier": float(np.mean((probability - event) ** 2)),
        "threshold": threshold,
    }
