"""How a linear model errs out of fold. Every point stands for a group of patients."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from mnar_kernels.arrays import Floats
from mnar_kernels.performance import Z_95
from tasks.outcomes import outcome_of
from tasks.release.results import Results
from tasks.report.performance import GROUP, ranked_groups
from tasks.report.plots import BLUE, GREY, Plot, plot

LEFT = 0.95


def section(results: Results) -> dict[str, Any]:
    """Calibration in the outcome's units; then the residuals, on the scale that is modelled."""
    assert results.risk
    outcome, observed = outcome_of(results.spec), results.cohort.observed
    predicted, plain = results.risk.evaluation.out_of_fold, results.risk.evaluation.plain
    known = ~np.isnan(predicted)
    fitted = outcome.modelled(plain, observed)[known]
    residuals = outcome.modelled(observed.outcome, observed)[known] - fitted
    scale = " (log scale)" if outcome.logged else ""
    digits = max(2 - math.floor(math.log10(results.metrics["rmse"] or 1)), 0)
    plots = [
        _calibration(observed.outcome[known], predicted[known]),
        _spread(fitted, residuals, scale),
        _quantiles(residuals, scale),
    ]
    return {"plots": plots, "form": f"{{:z,.{digits}f}}"}


def _calibration(outcome: Floats, predicted: Floats) -> Plot:
    groups = ranked_groups(predicted, 10)
    x, y, margin = np.transpose(
        [(predicted[g].mean(), outcome[g].mean(), Z_95 * stats.sem(outcome[g])) for g in groups]
    )
    ends = [min(x.min(), (y - margin).min()), max(x.max(), (y + margin).max())]

    def draw(axes: Axes) -> None:
        axes.plot(ends, ends, ":", color=GREY, linewidth=1)
        axes.vlines(x, y - margin, y + margin, color=BLUE, linewidth=1)
        axes.plot(x, y, "o", color=BLUE, markersize=4.5)

    alt = f"Predicted and observed means differ by at most {np.abs(x - y).max():.3g}."
    return plot("Calibration", alt, "Predicted mean", "Observed mean", draw, left=LEFT)


def _spread(fitted: Floats, residuals: Floats, scale: str) -> Plot:
    groups = ranked_groups(fitted, 15)
    x = [fitted[g].mean() for g in groups]
    ends = np.transpose([np.quantile(residuals[g], [0.1, 0.25, 0.5, 0.75, 0.9]) for g in groups])

    def draw(axes: Axes) -> None:
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.vlines(x, ends[0], ends[4], color=BLUE, linewidth=1)
        axes.vlines(x, ends[1], ends[3], color=BLUE, linewidth=5, alpha=0.35)
        axes.plot(x, ends[2], "o", color=BLUE, markersize=4)

    low, high = (ends[3] - ends[1])[[0, -1]]
    alt = f"The residuals' middle half spans {low:.3g} at the low end, and {high:.3g} at the high."
    return plot(f"Residuals by prediction{scale}", alt, "Prediction", "Residual", draw, left=LEFT)


def _quantiles(residuals: Floats, scale: str) -> Plot:
    reach = stats.norm.isf(min(GROUP / len(residuals), 0.25))
    z = np.linspace(-reach, reach, int(np.clip(len(residuals) // GROUP, 3, 31)))
    expected, found = residuals.std() * z, np.quantile(residuals, stats.norm.cdf(z))

    def draw(axes: Axes) -> None:
        axes.plot(expected, expected, ":", color=GREY, linewidth=1)
        axes.plot(expected, found, "o", color=BLUE, markersize=4)

    alt = f"The residuals' quantiles are within {np.abs(found - expected).max():.3g} of a normal's."
    title = f"Residuals against a normal{scale}"
    return plot(title, alt, "A normal's quantiles", "Residuals' quantiles", draw, left=LEFT)
