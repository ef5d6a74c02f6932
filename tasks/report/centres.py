"""The centres: a funnel plot, their gaps beside their results, and a table. None is small."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from mnar_kernels.performance import Z_95
from tasks.ingest.centres import LEAST_PATIENTS
from tasks.report.distributions import MIN_COUNT
from tasks.report.plots import BLUE, GREY, INK, ORANGE, Plot, plot
from tasks.risk.centres import CentreComparison

MAX_ROWS = 30
Z_998 = 3.0902
Y_LABEL = "Observed / expected events"


def section(centres: CentreComparison) -> dict[str, Any]:
    """What the template needs."""
    shown = centres.shown
    flagged = shown["flag"].notna()
    listed = shown if len(shown) <= MAX_ROWS else shown[flagged]
    by_distance = np.abs(centres.funnel.z(*listed[["ratio", "effective_events"]].to_numpy(float).T))
    listed = listed.iloc[np.argsort(-by_distance)[:MAX_ROWS]].sort_values("ratio", ascending=False)
    # So few events, or so few others, could point to the patients.
    few = np.minimum(listed["observed"], listed["rows"] - listed["observed"]) < MIN_COUNT
    listed = listed.assign(few=few).astype(object)
    return {
        "shown": len(shown),
        "small": len(centres.frame) - len(shown),
        "least": LEAST_PATIENTS,
        "flagged": int(flagged.sum()),
        "overdispersed": centres.funnel.overdispersion > 0,
        "shifted": bool(shown["ratio_shifted_lower"].notna().any()),
        "median_odds_ratio": float(np.exp(0.9539 * (centres.metrics["centre_sd"] or 0))),
        "rows": listed.where(listed.notna(), None).to_dict("records"),
        "plots": [_funnel(centres), _gaps(shown)] if len(shown) else [],
    }


def _funnel(centres: CentreComparison) -> Plot:
    shown, funnel = centres.shown, centres.funnel
    x = shown["effective_events"]
    grid = np.geomspace(max(x.min() / 1.5, 0.05), max(1.5 * x.max(), 1), 80)
    top = 1.15 * max(shown["ratio"].max(), 1.5)

    def draw(axes: Axes) -> None:
        axes.axhline(1, color=GREY, linewidth=0.8)
        for z, style in ((Z_95, "-"), (Z_998, ":")):
            for side in (-z, z):
                axes.plot(grid, funnel.limit(grid, side), style, color=INK, linewidth=0.9)
        _dots(axes, x, shown)
        axes.set(xscale="log", xlim=(grid[0], grid[-1]), ylim=(0, top))
        marks = np.outer(10.0 ** np.arange(-1, 7), [1, 3] if grid[-1] > 30 * grid[0] else [1, 2, 5])
        ticks = [mark for mark in marks.ravel() if grid[0] <= mark <= grid[-1]]
        axes.set_xticks(ticks, [f"{tick:,g}" for tick in ticks])
        axes.minorticks_off()

    alt = f"Funnel plot: {shown['flag'].count()} of {len(shown)} centres lie outside the limits."
    return plot("Funnel plot", alt, "Precision, as a number of events", Y_LABEL, draw, height=3.1)


def _gaps(shown: pd.DataFrame) -> Plot:
    x = 100 * shown["share_missing"]

    def draw(axes: Axes) -> None:
        axes.axhline(1, color=GREY, linewidth=0.8)
        ranges = shown[["ratio_shifted_lower", "ratio_shifted_upper"]].to_numpy(float).T
        axes.vlines(x, ranges[0], ranges[1], color=GREY, linewidth=1)
        _dots(axes, x, shown)
        axes.set(xlim=(0, 1.1 * max(x.max(), 1)), ylim=(0, 1.15 * max(shown["ratio"].max(), 1.5)))

    alt = f"The centres lack from {x.min():.0f}% to {x.max():.0f}% of their values."
    return plot("Gaps and results", alt, "Values missing (%)", Y_LABEL, draw, height=3.1)


def _dots(axes: Axes, x: pd.Series, shown: pd.DataFrame) -> None:
    flagged, size = shown["flag"].notna(), 4.5 if len(shown) <= 100 else 2.8
    for own, mark, colour in ((~flagged, "o", BLUE), (flagged, "D", ORANGE)):
        axes.plot(x[own], shown["ratio"][own], mark, color=colour, markersize=size, clip_on=False)
