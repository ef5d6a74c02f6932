"""Discrimination and calibration of predicted risks, with 95% intervals."""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import expit, logit

from mnar_kernels.arrays import Floats, Mask, spread_rows
from mnar_kernels.centres import likeliest_sd
from mnar_kernels.chained.multinomial import covariance, fit_multinomial
from mnar_kernels.scaling import Scaling
from mnar_kernels.splines import Spline

Z_95 = float(stats.norm.ppf(0.975))
# Of the predicted log odds. Risks that vary less have no slope to speak of.
LEAST_SD = 0.05
SURE = 1e-9
SMOOTHED_ROWS = 100_000


class Estimate(NamedTuple):
    value: float
    lower: float
    upper: float

    @classmethod
    def of(cls, value: float, variance: float) -> "Estimate":
        margin = Z_95 * float(np.sqrt(variance))
        return cls(float(value), float(value) - margin, float(value) + margin)


def auc(event: Mask, risk: Floats) -> Estimate:
    """By DeLong's variance, on the logit scale."""
    ranks, cases, others = stats.rankdata(risk), int(event.sum()), int((~event).sum())
    above = (ranks[event] - stats.rankdata(risk[event])) / others
    below = (ranks[~event] - stats.rankdata(risk[~event])) / cases
    area = float(above.mean())
    if not 0 < area < 1 or min(cases, others) < 2:  # the variance is then zero, which is no answer
        return Estimate(area, *share(area * min(cases, others), min(cases, others))[1:])
    variance = above.var(ddof=1) / cases + below.var(ddof=1) / others
    _, lower, upper = expit(Estimate.of(logit(area), variance / (area * (1 - area)) ** 2))
    return Estimate(area, float(lower), float(upper))


def auc_range(areas: Floats, cases: Floats, others: Floats) -> tuple[float, float]:
    """Where 95% of centres' true AUCs lie, by a meta-analysis of three or more.

    Each variance is Hanley and McNeil's at their mean, so that it does not follow its own estimate.
    """
    a = float(np.clip(np.average(areas, weights=1 / (1 / cases + 1 / others)), 0.01, 0.99))
    pairs = (cases - 1) * (a / (2 - a) - a**2) + (others - 1) * (2 * a**2 / (1 + a) - a**2)
    variances = (a * (1 - a) + pairs) / (cases * others)
    sd = likeliest_sd((areas - a) / variances, 1 / variances)
    weights = 1 / (variances + sd**2)
    margin = stats.t.ppf(0.975, len(areas) - 2) * np.sqrt(sd**2 + 1 / weights.sum())
    lower, upper = np.clip(np.average(areas, weights=weights) + np.array([-margin, margin]), 0, 1)
    return float(lower), float(upper)


def share(count: float, n: int) -> Estimate:
    """By Wilson's interval."""
    middle = (count + Z_95**2 / 2) / (n + Z_95**2)
    margin = Z_95 * float(np.sqrt(count * (n - count) / n + Z_95**2 / 4)) / (n + Z_95**2)
    return Estimate(count / n, max(middle - margin, 0.0), min(middle + margin, 1.0))


def calibration_slope(event: Mask, risk: Floats) -> Estimate | None:
    """Of the outcome's log odds on the predicted ones. Below one, the risks are too extreme."""
    odds = _log_odds(risk)
    if odds.std() < LEAST_SD:
        return None
    beta, spread = _logistic(np.array([np.ones(len(odds)), odds - odds.mean()]), event)
    return Estimate.of(beta[1], spread[1, 1])


def calibration_intercept(event: Mask, risk: Floats) -> Estimate:
    """Calibration in the large: with the slope held at one. Above zero, the risks are too low."""
    offsets = np.array([np.zeros(len(risk)), _log_odds(risk)])
    U, prior = np.ones((1, len(risk))), np.array([[1e-4]])
    fit = fit_multinomial(U, event.astype(np.intp), U[0], prior, offsets=offsets)
    chances = expit(offsets[1] + fit.coefficients[0, 0])
    return Estimate.of(fit.coefficients[0, 0], 1 / (chances @ (1 - chances) + 1e-4))


def calibration_curve(event: Mask, risk: Floats, at: Floats) -> Floats | None:
    """(3, len(at)) the share with the event at those risks, and its limits; by a spline."""
    rows = spread_rows(len(risk), SMOOTHED_ROWS)
    odds = _log_odds(risk[rows])[:, None]
    if odds.std() < LEAST_SD:
        return None
    scaling = Scaling.fit(odds)
    spline = Spline.fit(scaling.encode(odds)[:, 0], 0, scaling)

    def design(odds: Floats) -> Floats:
        z = scaling.encode_column(odds, 0)
        return np.column_stack([np.ones(len(z)), z, *([spline.terms(z)] if spline else [])])

    beta, spread = _logistic(design(odds[:, 0]).T, event[rows])
    wanted = design(_log_odds(at))
    margin = Z_95 * np.sqrt(np.sum(wanted @ spread * wanted, axis=1))
    curve: Floats = expit(wanted @ beta + np.outer([0, -1, 1], margin))
    return curve


def net_benefit(event: Mask, risk: Floats, thresholds: Floats) -> Floats:
    """Vickers and Elkin's: true alerts per patient, less false ones at the threshold's odds."""
    true, false = (
        len(own) - np.searchsorted(np.sort(own), thresholds, "right")
        for own in (risk[event], risk[~event])
    )
    return (true - false * thresholds / (1 - thresholds)) / len(risk)


def _log_odds(risk: Floats) -> Floats:
    odds: Floats = logit(np.clip(risk, SURE, 1 - SURE))
    return odds


def _logistic(U: Floats, event: Mask) -> tuple[Floats, Floats]:
    """Coefficients and their covariance. The prior only keeps a separated fit finite."""
    prior = 1e-3 * np.eye(len(U))
    fit = fit_multinomial(U, event.astype(np.intp), np.ones(len(event)), prior)
    return fit.coefficients[0], covariance(fit.coefficients, U, prior)
