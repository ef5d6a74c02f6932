"""The pieces of the page: claims beside results, and box plots."""

from collections.abc import Mapping

import pandas as pd
from matplotlib.figure import Figure

from benchmarks.shared import ROOT


def claim(setting: str, paper: str, ours: str, holds: bool) -> dict[str, object]:
    verdict = "yes" if holds else "**no**"
    return {"Setting": setting, "The paper says": paper, "We find": ours, "Holds": verdict}


def listing(values: pd.Series, *names: str, digits: int = 2) -> str:
    return ", ".join(f"{name} {values[name]:.{digits}f}" for name in names)


def box_plots(
    name: str, panels: Mapping[str, pd.DataFrame], label: str, *, log: bool = False
) -> str:
    """One panel a setting, one box a method. Returns the Markdown that shows it."""
    across = min(len(panels), 4 if len(panels) != 6 else 3)
    down = -(-len(panels) // across)
    methods = list(dict.fromkeys(method for table in panels.values() for method in table))
    figure = Figure(
        figsize=(1.3 + 2.4 * across, down * (0.9 + 0.25 * len(methods))), layout="constrained"
    )
    axes = figure.subplots(down, across, sharey=True, squeeze=False).ravel()
    for axis, (title, table) in zip(axes, panels.items(), strict=False):
        places = [-methods.index(method) for method in table]
        values = [table[method].dropna() for method in table]
        axis.boxplot(
            values,
            positions=places,
            orientation="horizontal",
            widths=0.6,
            showfliers=False,
            manage_ticks=False,
            medianprops={"color": "#0072B2", "linewidth": 2},
        )
        axis.set_yticks([-i for i in range(len(methods))], methods)
        axis.set_title(title, fontsize=9)
        axis.set_xscale("log" if log else "linear")
        axis.tick_params(labelsize=8)
        axis.tick_params(which="minor", labelbottom=False)
        axis.spines[["top", "right"]].set_visible(False)
    for axis in axes[len(panels) :]:
        axis.set_visible(False)
    figure.supxlabel(label, fontsize=9)
    figure.savefig(ROOT / "docs" / "images" / f"{name}.png", dpi=110)
    return f"![{label}, by method and setting](images/{name}.png)"
