"""The sensitivity analysis, as curves and one sentence for each declared column."""

from dataclasses import dataclass

import pandas as pd
from matplotlib.axes import Axes

from tasks.release.results import Results
from tasks.report.odds import increments
from tasks.report.plots import BLUE, GREY, ORANGE, Plot, plot

MAX_PLOTTED = 12
SHOWN_TIPPINGS = 4


@dataclass(frozen=True)
class Sensitivity:
    column: str
    verdict: str
    plots: list[Plot]


def sensitivities(results: Results) -> list[Sensitivity]:
    table, found = results.sensitivity.to_pandas(), list[Sensitivity]()
    per = increments(results) if results.risk else {}
    for name, rows in table.groupby("column", sort=False):
        plots, unit = [], results.spec.columns[name].unit
        if len(found) < MAX_PLOTTED:
            called = results.spec.title(name)
            title = f"Mean of {called} ({unit})" if unit else f"Mean of {called}"
            plots.append(_curve(title, "Mean", rows[rows["quantity"] == "mean"]))
            for term, curve in rows.groupby("term"):
                if term in per and (
                    term == name or term.startswith((f"log({name})", f"log({name} +"))
                ):
                    ratios = curve.assign(
                        **{k: curve[k] ** per[term].size for k in ("estimate", "lower", "upper")}
                    )
                    plots.append(
                        _curve(f"Odds ratio of {called}, {per[term].words}", "Odds ratio", ratios)
                    )
        found.append(Sensitivity(name, _verdict(rows), plots))
    return found


def _verdict(rows: pd.DataFrame) -> str:
    used, reach = rows["shift_sd"][rows["used"]].iloc[0], rows["shift_sd"].max()
    opening = (
        f"This release uses a shift of {used:+.2f} SD." if used else "This release uses no shift."
    )
    if rows["term"].isna().all():
        return opening
    tips = rows[rows["used"]].dropna(subset="tipping_shift_sd")
    if tips.empty:
        return f"{opening} No odds ratio gains or loses its significance within ±{reach:g} SD."
    nearest = tips.sort_values("tipping_shift_sd", key=lambda shift: (shift - used).abs())
    changes = [
        f"{row.term} would {'gain' if row.lower < 1 < row.upper else 'lose'} its significance at"
        f" {row.tipping_shift_sd:+.1f} SD"
        for row in nearest[:SHOWN_TIPPINGS].itertuples()
    ]
    further = len(tips) - len(changes)
    more = f"; {further} more change further away" if further else ""
    return f"{opening} The odds ratio of {'; that of '.join(changes)}{more}."


def _curve(title: str, quantity: str, rows: pd.DataFrame) -> Plot:
    def draw(axes: Axes) -> None:
        axes.axvline(0, color=GREY, linewidth=0.8, linestyle=":")
        if quantity != "Mean":
            axes.axhline(1, color=GREY, linewidth=0.8)
        axes.fill_between(
            rows["shift_sd"], rows["lower"], rows["upper"], color=BLUE, alpha=0.16, linewidth=0
        )
        axes.plot(rows["shift_sd"], rows["estimate"], color=BLUE)
        axes.plot(rows["shift_sd"][rows["used"]], rows["estimate"][rows["used"]], "D", color=ORANGE)
        axes.margins(x=0)
        axes.yaxis.set_major_formatter("{x:.6g}")  # never a multiplier in the corner

    first, last = rows.iloc[0], rows.iloc[-1]
    alt = (
        f"{title}: {first['estimate']:.3g} at a shift of {first['shift_sd']:+g} SD, and"
        f" {last['estimate']:.3g} at {last['shift_sd']:+g} SD."
    )
    return plot(
        title, alt, "Shift of the missing values (SD)", quantity, draw, height=2.3, left=0.95
    )
