"""Observed against filled or drawn values, in bins that hide any single patient."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow.compute as pc
from matplotlib.ticker import MaxNLocator

from expectations.words import label
from mnar_kernels.arrays import Floats
from tasks.release.results import Results

# A bar of fewer patients than this is not drawn.
MIN_COUNT = 5
MIN_VALUES = 20
MAX_PANELS = 120
SHOWN_LEVELS = 6


@dataclass(frozen=True)
class Panel:
    column: str
    unit: str
    n_filled: int
    alt: str = ""
    outlines: tuple[str, str] | None = None  # SVG points in a 100 × 40 box: observed, filled
    ticks: list[tuple[float, str]] = field(default_factory=list)  # place in percent, text
    levels: list[tuple[str, float, float]] = field(default_factory=list)  # with both shares
    logged: bool = False


def panels(results: Results) -> tuple[list[Panel], list[str]]:
    """The panels, and the filled columns that have too few values for one, or come too late."""
    cells, shown, left_out = results.completed.cells, list[Panel](), []
    cells = cells.filter(pc.field("value").is_valid() | pc.field("label").is_valid())
    counts = {c["values"]: c["counts"] for c in pc.value_counts(cells["column"]).to_pylist()}
    starts = dict(zip(counts, np.cumsum([0, *counts.values()]), strict=False))  # grouped by column
    for name in sorted(counts, key=lambda name: -counts[name]):
        own, found = cells.slice(starts[name], counts[name]), None
        if len(own) >= MIN_VALUES and len(shown) < MAX_PANELS:
            values = own["label" if results.spec.columns[name].has_levels else "value"]
            found = panel(results, name, values.to_numpy())
        shown += [found] if found else []
        left_out += [] if found else [name]
    return shown, left_out


def panel(
    results: Results, name: str, values: Any, word: str = "filled", copies: int = 1
) -> Panel | None:
    """`values` are numbers, or the labels of levels. They hold each gap `copies` times."""
    column, observed = results.spec.columns[name], results.ingested.extract.cells[name].trusted
    observed = observed[~np.isnan(observed)]
    if len(observed) < MIN_VALUES:
        return None
    if column.has_levels:
        return _levels(
            name, [label(level) for level in column.levels or ()], observed, values, word
        )
    return _histograms(name, column.unit, observed, values, column.transform == "log", word, copies)


def _levels(name: str, names: list[str], observed: Floats, filled: Any, word: str) -> Panel:
    counts, fills = np.bincount(observed.astype(int), minlength=len(names)), Counter(filled)
    commonest = sorted(k for k in np.argsort(-counts)[:SHOWN_LEVELS] if counts[k] >= MIN_COUNT)
    levels = [
        (names[k], counts[k] / len(observed), fills[names[k]] / len(filled)) for k in commonest
    ]
    alt = f"Shares of the levels of {name} among its observed and its {word} values."
    return Panel(name, "", len(filled), alt, levels=levels)


def _histograms(
    name: str, unit: str, observed: Floats, filled: Floats, logged: bool, word: str, copies: int
) -> Panel | None:
    both = np.concatenate([observed, filled])
    # The axis ends at round numbers, well inside the extremes.
    tail = max(0.005, MIN_COUNT * copies / len(both))
    low, high = np.quantile(both, [tail, 1 - tail])
    if not high > low:
        return None
    logged = logged and low > 0 and high > 5 * low
    ticks = (
        _log_ticks(low, high)
        if logged
        else np.array(MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(low, high))
    )
    scale = np.log if logged else np.asarray
    start, end = scale(ticks[[0, -1]])
    n_bins = int(np.clip(np.sqrt(min(len(observed), len(filled) / copies)) / 1.3, 4, 24))
    edges = np.linspace(start, end, n_bins + 1)
    if not logged and np.all(both % 1 == 0):  # each bin must hold as many whole numbers as the next
        width = np.ceil((end - start) / n_bins)
        edges = np.arange(start - 0.5, end + width, width)
    heights = []
    for values, least in ((observed, MIN_COUNT), (filled, MIN_COUNT * copies)):
        counts = np.histogram(scale(np.maximum(values, 1e-300) if logged else values), edges)[0]
        heights.append(np.where(counts >= least, counts, 0) / len(values))
    if min(map(np.sum, heights)) < 0.5:
        return None
    x = np.interp(edges, edges[[0, -1]], [0, 100]).repeat(2)
    top = np.max(heights)
    first, second = (
        " ".join(
            f"{a:.1f},{40 - 38 * b / top:.1f}" for a, b in zip(x, [0, *h.repeat(2), 0], strict=True)
        )
        for h in heights
    )
    places = np.interp(scale(ticks), edges[[0, -1]], [0, 100])
    alt = (
        f"Histograms of {name}. Its observed values have mean {observed.mean():.4g}, and its {word}"
        f" values {filled.mean():.4g}."
    )
    marks = [(float(place), f"{tick:.6g}") for place, tick in zip(places, ticks, strict=True)]
    while len(marks) > 2 and len(marks) * max(len(text) for _, text in marks) > 14:
        marks = marks[::2]
    return Panel(name, unit, len(filled), alt, (first, second), marks, logged=logged)


def _log_ticks(low: float, high: float) -> Floats:
    decades = np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    marks = np.outer(10**decades, [1, 3]).ravel()
    return marks[np.searchsorted(marks, low, "right") - 1 : np.searchsorted(marks, high) + 1]
