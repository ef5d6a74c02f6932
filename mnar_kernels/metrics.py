"""How good a risk model's probabilities and alerts are."""

import numpy as np

from mnar_kernels.arrays import Floats, Mask
from mnar_kernels.performance import Estimate, auc_value, weighted_share


def alert_threshold(false_negative_cost: float) -> float:
    """Above this probability an alert costs less, on average, than silence."""
    return 1 / (1 + false_negative_cost)


def asymmetric_loss(
    event: Mask, alert: Mask, false_negative_cost: float, weights: Floats | None = None
) -> float:
    """Equation (16) of Sportisse, Boyer and Josse: the two errors' weights add up to one."""
    errors = np.average(false_negative_cost * (event & ~alert) + (~event & alert), weights=weights)
    return float(errors / (1 + false_negative_cost))


def alert_rates(
    event: Mask, probability: Floats, false_negative_cost: float, weights: Floats | None = None
) -> dict[str, Estimate | None]:
    """Each is None where it is a share of no patients, as precision is without an alert."""
    alert = probability > alert_threshold(false_negative_cost)

    def rate(marks: Mask, among: Mask) -> Estimate | None:
        return weighted_share(marks[among], None if weights is None else weights[among])

    return {
        "sensitivity": rate(alert, event),
        "specificity": rate(~alert, ~event),
        "precision": rate(event, alert),
        "negative_predictive_value": rate(~event, ~alert),
    }


def alert_metrics(
    event: Mask, probability: Floats, false_negative_cost: float, weights: Floats | None = None
) -> dict[str, float | None]:
    """The measures that are published without an interval."""
    alert = probability > (threshold := alert_threshold(false_negative_cost))
    return {
        "loss": asymmetric_loss(event, alert, false_negative_cost, weights),
        "accuracy": float(np.average(alert == event, weights=weights)),
        "brier": float(np.average((probability - event) ** 2, weights=weights)),
        "threshold": threshold,
    }


def prediction_metrics(
    event: Mask, probability: Floats, false_negative_cost: float, weights: Floats | None = None
) -> dict[str, float | None]:
    """Precision is None where there is no alert. `weights` allow for censored follow-up."""
    rates = alert_rates(event, probability, false_negative_cost, weights)
    del rates["negative_predictive_value"]
    return (
        {"auc": auc_value(event, probability, weights)}
        | {name: None if rate is None else rate.value for name, rate in rates.items()}
        | alert_metrics(event, probability, false_negative_cost, weights)
    )
