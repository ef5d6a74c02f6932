"""comparison.parquet and comparison.html."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from tasks.compare.design import HIDDEN_SHARE, TRANSPLANTED, Design
from tasks.compare.recommendation import Recommendation
from tasks.compare.trials import BASELINE
from tasks.files import replacing
from tasks.imputation.methods import DESCRIPTIONS
from tasks.outcomes import KINDS, outcome_of
from tasks.outputs import refuse_other_table, refuse_to_replace, starts_with
from tasks.release.provenance import Provenance
from tasks.report import render
from tasks.report.plots import BLUE, GREY, ORANGE, Plot, plot
from tasks.tables import table_writer

_TITLE = ": comparison of methods</title>"
TITLES = {
    "mcar": "Hidden at random",
    "high": "High values hidden",
    "low": "Low values hidden",
    TRANSPLANTED: "Hidden where real gaps are",
    **{family: f"Filled, then {kind.words.regression}" for family, kind in KINDS.items()},
    "forest": "Filled, then a random forest",
    BASELINE: "With no filling step",
}


def refuse_other_files(out: Path) -> None:
    """Only an earlier comparison may be replaced."""
    refuse_other_table(out / "comparison.parquet", "compare")
    refuse_to_replace(out / "comparison.html", "compare", lambda path: starts_with(path, _TITLE))


def write_comparison(
    out: Path, design: Design, verdict: Recommendation, provenance: Provenance
) -> Path:
    """Write both files into the folder `out`, and return the page's path."""
    table = verdict.table.to_pandas().dropna(subset="metric")
    hiding, prediction = (table[table["study"] == study] for study in ("hiding", "prediction"))
    errors, losses = hiding[hiding["metric"] == "error"], prediction[prediction["metric"] == "loss"]
    outcome = outcome_of(design.spec)
    page = render(
        "comparison.html",
        spec=design.spec,
        provenance=provenance,
        design=design,
        hidden_share=HIDDEN_SHARE,
        verdict=verdict,
        descriptions=DESCRIPTIONS,
        error_plots=[_dots(errors, s, "Error (in variances)") for s in errors["scenario"].unique()],
        hiding=_rows(hiding, errors),
        loss_plots=[_dots(losses, s, outcome.words.loss) for s in losses["scenario"].unique()],
        prediction={
            TITLES[s]: _rows(rows, losses) for s, rows in prediction.groupby("scenario", sort=False)
        },
        outcome=outcome,
        metrics=outcome.compared,
    )
    with (
        table_writer(out / "comparison.parquet") as write,
        replacing(out / "comparison.html") as path,
    ):
        write(verdict.table, design.spec)
        path.write_text(page, "utf-8")
    return out / "comparison.html"


def _order(scores: pd.DataFrame) -> list[str]:
    return list(scores.groupby("method")["mean"].mean().sort_values(kind="stable").index)


def _rows(table: pd.DataFrame, scores: pd.DataFrame) -> dict[str, dict[str, tuple[float, float]]]:
    """By method, the best first: the mean and SD under "metric", and under "metric scenario"."""
    rows: dict[str, dict[str, tuple[float, float]]] = {m: {} for m in _order(scores)}
    for row in table.dropna(subset="mean").itertuples():
        rows[row.method][f"{row.metric} {row.scenario}"] = row.mean, row.sd
    for (method, metric), found in table.dropna(subset="mean").groupby(["method", "metric"]):
        rows[method][metric] = found["mean"].mean(), found["sd"].mean()
    return {method: cells for method, cells in rows.items() if cells}


def _dots(scores: pd.DataFrame, scenario: str, label: str) -> Plot:
    """The panels of one study share their axis and their order."""
    panel = scores[scores["scenario"] == scenario].set_index("method")
    panel = panel.loc[[method for method in _order(scores) if method in panel.index]]
    low, high = (scores["mean"] - scores["sd"]).min(), (scores["mean"] + scores["sd"]).max()
    starts, ends = panel["mean"] - panel["sd"], panel["mean"] + panel["sd"]
    places, colours = -np.arange(len(panel)), np.where(panel["recommended"], ORANGE, BLUE)

    def draw(axes: Axes) -> None:
        axes.hlines(places, starts, ends, colors=colours.tolist(), linewidth=1.2)
        for place, colour, row in zip(places, colours, panel.itertuples(), strict=True):
            axes.plot(row.mean, place, "D" if row.recommended else "o", color=colour, markersize=5)
        axes.set_yticks(places, panel.index)
        margin = 0.05 * (high - low)
        axes.set(xlim=(low - margin - 1e-6, high + margin + 1e-6), ylim=(places[-1] - 0.6, 0.6))
        axes.grid(axis="x", color=GREY, alpha=0.25)

    alt = f"{label}: {panel['mean'].idxmin()} is lowest, and {panel['mean'].idxmax()} highest."
    return plot(TITLES[scenario], alt, label, "", draw, height=0.7 + 0.21 * len(panel), left=1.35)
