"""A first look at a table: its scaling, its exact relations, and the rows to start a fit from."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mnar_kernels.arrays import Floats, Mask, observed_columns
from mnar_kernels.partitions import DesignMatrix, total
from mnar_kernels.relations import EXACT, Relation, find_relations
from mnar_kernels.samples import FOR_SUBGROUPS
from mnar_kernels.scaling import Scaling

# Of the sample. A table that is one partition has room in memory, and is surveyed in full.
SURVEY_CELLS = 2_000_000
# What the even sample has fewer rows of than this, such as a rare level, is taken from all rows.
RARE = 30


class Survey(NamedTuple):
    scaling: Scaling  # of all the rows
    relations: list[Relation]  # that hold in all the rows
    Z: Floats  # all the rows on the working scale, or a stratified sample
    weights: Floats | None  # of a sample; they add up to the table's rows


class _Rare(NamedTuple):
    """Which rows the even sample cannot stand for. Each is by column."""

    gaps: Mask
    values: Mask
    but_for: Floats  # a value that is not rare, or NaN

    @classmethod
    def of(cls, even: Floats) -> "_Rare":
        columns = [*observed_columns(even, range(even.shape[1]))]
        usual = np.array([np.median(seen) if len(seen) >= RARE else np.nan for seen in columns])
        others = np.array([np.sum(seen != u) for seen, u in zip(columns, usual, strict=True)])
        return cls(np.isnan(even).sum(axis=0) < RARE, others < RARE, usual)

    def rows(self, X: Floats) -> Mask:
        columns = X[:, self.values]
        unusual = ~np.isnan(columns) & (columns != self.but_for[self.values])
        found: Mask = np.isnan(X[:, self.gaps]).any(axis=1) | unusual.any(axis=1)
        return found


def survey(X: DesignMatrix, log: Sequence[int]) -> Survey:
    size = max(SURVEY_CELLS // X.shape[1], FOR_SUBGROUPS) if X.rows[1:] else len(X)
    pieces = zip(*X.map(X.with_rows(partial(_thinned, log), X.sampled(size))), strict=True)
    if size < len(X):
        return _corrected(X, log, *map(np.vstack, pieces))
    table = np.vstack(next(pieces))
    scaling = Scaling.fit(table, log)
    return Survey(scaling, find_relations(Z := scaling.encode(table)), Z, None)


def _corrected(
    X: DesignMatrix, log: Sequence[int], even: Floats, quantiles: Floats, ends: Floats
) -> Survey:
    """What a sample says, corrected by a pass over all the rows."""
    # The extremes settle which columns vary, and with the quantiles what a logarithm needs.
    outline = np.vstack([even, _ends(ends)])
    outline[: len(even), log] = quantiles
    rough, rare = Scaling.fit(outline, log), _Rare.of(even)
    found = [*X.map(partial(_moments, rough, rare))]
    counts, sums, squares = total(moments for moments, _ in found)
    mean = sums / counts
    scale = rough.scale * np.sqrt(squares / counts - mean**2)
    scaling = replace(rough, centre=rough.centre + rough.scale * mean, scale=scale)
    common, apart = even[~rare.rows(even)], np.vstack([rows for _, rows in found])
    relations = find_relations(scaling.encode(np.vstack([common, apart])))
    if relations:
        broken = [*X.map(partial(_breaking, scaling, relations, rare))]
        apart = np.vstack([apart, *(rows for _, rows in broken)])
        relations = [r for k, r in enumerate(relations) if not any(which[k] for which, _ in broken)]
    weight = (len(X) - len(apart)) / max(len(common), 1)
    weights = np.repeat([weight, 1.0], [len(common), len(apart)])
    return Survey(scaling, relations, scaling.encode(np.vstack([common, apart])), weights)


def _thinned(
    log: Sequence[int], sampled: Mask, X: Floats, _: Mask | None
) -> tuple[Floats, Floats, Floats]:
    """The sampled rows, as many quantiles of the logged columns, and the extremes of all."""
    if sampled.all():  # which leaves nothing to stand in for
        return X, X[:, log], X
    return X[sampled], np.sort(X[:, log], axis=0)[sampled], _ends(X)


def _ends(X: Floats) -> Floats:
    """Each column's least, greatest and least positive value."""
    tables = (np.fmin, X), (np.fmax, X), (np.fmin, np.where(X > 0, X, np.nan))
    return np.array([end.reduce(table, initial=np.nan) for end, table in tables])


def _moments(scaling: Scaling, rare: _Rare, X: Floats, _: Mask | None) -> tuple[Any, Floats]:
    Z = scaling.encode(X)
    missing = np.isnan(Z)
    Z[missing] = 0.0
    moments = len(Z) - missing.sum(axis=0), Z.sum(axis=0), np.einsum("ij,ij->j", Z, Z)
    return moments, X[rare.rows(X)]


def _breaking(
    scaling: Scaling, relations: list[Relation], rare: _Rare, X: Floats, _: Mask | None
) -> tuple[Mask, Floats]:
    """Which relations are broken, and the rows that break them and are not rare already."""
    Z = scaling.encode(X)
    breaks = np.array([np.abs(relation.residuals(Z)) > 10 * EXACT for relation in relations])
    return np.asarray(breaks.any(axis=1)), X[breaks.any(axis=0) & ~rare.rows(X)]
