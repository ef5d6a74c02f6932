"""The report's account of where the gaps are: by column, by reason and by pattern."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from mnar_kernels.gaussian.patterns import sort_by_pattern
from tasks.ingest.cells import Cells
from tasks.ingest.extract import Extract

SHOWN_REASONS = 5
OTHER = "other reasons"
SHOWN_PATTERNS = 8
SHOWN_NAMES = 8


class Bar(NamedTuple):
    column: str
    share: float
    parts: list[tuple[int, str, float]]  # the reason's place in the legend, its name, its share


class Pattern(NamedTuple):
    rows: int
    share: float
    columns: list[str]
    more: int


def bars(extract: Extract) -> tuple[list[str], list[Bar]]:
    """The legend, and a bar for each column with gaps, the emptiest first."""
    counts = {
        name: _gaps_by_reason(cells)
        for name, cells in extract.cells.items()
        if extract.spec.columns[name].role != "carried"
    }
    totals = sum(counts.values(), Counter[str]())
    named = [reason for reason, _ in totals.most_common(SHOWN_REASONS)]
    legend = [*named, OTHER] if len(totals) > len(named) else named
    found = []
    for name, tally in counts.items():
        sizes = [*(tally[r] for r in named), sum(n for r, n in tally.items() if r not in named)]
        rows = int(np.sum(~extract.cells[name].idle))
        parts = [(k, legend[k], size / rows) for k, size in enumerate(sizes) if size]
        found += [Bar(name, tally.total() / rows, parts)] if parts else []
    return legend, sorted(found, key=lambda bar: -bar.share)


def _gaps_by_reason(cells: Cells) -> Counter[str]:
    counts = np.bincount(cells.reason[~cells.idle], minlength=len(cells.reasons))
    pairs = zip(cells.reasons[1:], counts[1:].tolist(), strict=True)
    return Counter({reason.replace("_", " "): n for reason, n in pairs if n})


def patterns(extract: Extract) -> tuple[int, list[Pattern]]:
    """How many different patterns of gaps there are, and the commonest."""
    names = np.array(list(extract.spec.modelled))
    gaps = np.column_stack([extract.cells[name].to_fill for name in names])
    order, pattern = sort_by_pattern(gaps)
    counts = np.bincount(pattern)
    found = []
    for k in np.argsort(-counts, kind="stable")[:SHOWN_PATTERNS]:
        columns = names[gaps[order[np.searchsorted(pattern, k)]]].tolist()
        more = max(len(columns) - SHOWN_NAMES, 0)
        found.append(Pattern(int(counts[k]), counts[k] / len(gaps), columns[:SHOWN_NAMES], more))
    return len(counts), found
