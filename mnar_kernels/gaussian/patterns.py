"""Rows grouped by their pattern of gaps, so that each pattern's algebra is done once."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from mnar_kernels.arrays import Floats, Ints, Mask

# Numbers in one batch's gathered blocks: enough to hide NumPy's overhead, few enough for the cache.
BATCH_SIZE = 500_000
# From this many columns on, products with a p × p matrix are most of the work.
WIDE = 30


@dataclass(frozen=True)
class Batch:
    """r rows that fall into g patterns with k gaps each."""

    rows: Ints  # (r,)
    pattern: Ints  # (r,) index into `cells`
    cells: Ints  # (g, k) missing columns
    flat: Ints  # (r, k) the gaps' positions in the flattened table

    def pairs(self, p: int) -> Ints:
        """(g, k, k) positions of each pattern's block in a flattened p × p matrix."""
        return (self.cells * p)[:, :, None] + self.cells[:, None, :]

    def by_row(self, by_pattern: Floats) -> Floats:
        if len(by_pattern) == len(self.rows):
            return by_pattern
        return by_pattern.take(self.pattern, axis=0)


@dataclass(frozen=True)
class Rows:
    """A table ready for the Gaussian likelihood.

    A row's residual is `values - unit * mean`. A patient has unit 1; a row that stands for w
    patients is multiplied by √w; a row that only carries scatter has unit 0.
    """

    values: Floats  # (n, p), zero in the gaps
    missing: Mask  # (n, p)
    unit: Floats  # (n,)
    batches: list[Batch]

    @classmethod
    def of(cls, Z: Floats) -> "Rows":
        """One row per patient, in the order given."""
        missing = np.isnan(Z)
        return cls(np.where(missing, 0.0, Z), missing, np.ones(len(Z)), _batches(missing))

    @classmethod
    def summarising(cls, Z: Floats, weights: Floats | None = None) -> "Rows":
        """Fewer rows with the same likelihood: a common pattern becomes its mean and scatter."""
        missing = np.isnan(Z)
        unit = np.ones(len(Z)) if weights is None else np.sqrt(weights)
        order, pattern = sort_by_pattern(missing)
        counts = np.bincount(pattern)
        ends = np.cumsum(counts)
        common = counts > 2 * Z.shape[1] + 8
        rare = order[~common[pattern]]
        parts = [
            (np.where(missing[rare], 0.0, Z[rare]) * unit[rare, None], missing[rare], unit[rare])
        ]
        for g in np.flatnonzero(common):
            members = order[ends[g] - counts[g] : ends[g]]
            parts.append(_summarise(Z[members], missing[members[0]], unit[members]))
        values, missing, unit = (np.concatenate(part) for part in zip(*parts, strict=True))
        return cls(values, missing, unit, _batches(missing))

    @cached_property
    def weights(self) -> Floats:
        return self.unit**2

    @cached_property
    def gappy(self) -> Ints | slice:
        """The columns that have a gap, or all where picking those out would save little."""
        p = self.missing.shape[1]
        columns = np.flatnonzero(self.missing.any(axis=0)) if p >= WIDE else np.arange(p)
        return columns if 2 * len(columns) <= p else slice(None)

    @cached_property
    def observed_counts(self) -> Floats:
        return np.einsum("i,ij->j", self.weights, ~self.missing)


def sort_by_pattern(missing: Mask) -> tuple[Ints, Ints]:
    """Row order by number of gaps and then pattern, and each sorted row's pattern number."""
    n, p = missing.shape
    packed = np.zeros((n, 8 * max(1, -(-p // 64))), dtype=np.uint8)
    padded = np.zeros((n, 8 * -(-p // 8)), dtype=bool)
    padded[:, :p] = missing
    packed[:, : -(-p // 8)] = np.packbits(padded).reshape(n, -(-p // 8))
    words = packed.view(np.uint64)
    # NumPy sorts 16-bit keys by radix, many times faster than wider ones.
    keys = packed.view(np.uint16)[:, : max(1, -(-p // 16))].T
    order = np.lexsort((*keys, np.bitwise_count(words).sum(axis=1, dtype=np.uint16)))
    words = words[order]
    pattern = np.zeros(n, dtype=np.intp)
    np.cumsum((words[1:] != words[:-1]).any(axis=1), out=pattern[1:])
    return order, pattern


def _summarise(values: Floats, gaps: Mask, unit: Floats) -> tuple[Floats, Mask, Floats]:
    # The R of [unit | values] has the same cross-products, and only its first row has a unit.
    factor = np.asarray(
        np.linalg.qr(np.column_stack([unit, values[:, ~gaps] * unit[:, None]]), mode="r")
    )
    rows = np.zeros((len(factor), len(gaps)))
    rows[:, ~gaps] = factor[:, 1:]
    return rows, np.broadcast_to(gaps, rows.shape), factor[:, 0]


def _batches(missing: Mask) -> list[Batch]:
    order, pattern = sort_by_pattern(missing)
    p = missing.shape[1]
    edges = np.searchsorted(np.einsum("ij->i", missing, dtype=np.intp)[order], np.arange(1, p + 2))
    batches = []
    for k, (first, last) in enumerate(pairwise(edges), start=1):
        step = max(1, BATCH_SIZE // k**2)
        for start in range(first, last, step):
            span = slice(start, min(start + step, last))
            rows, local = order[span], pattern[span] - pattern[start]
            examples = rows[np.searchsorted(local, np.arange(local[-1] + 1))]
            cells = np.nonzero(missing[examples])[1].reshape(-1, k)
            batches.append(Batch(rows, local, cells, rows[:, None] * p + cells[local]))
    return batches
