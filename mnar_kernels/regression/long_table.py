"""Prepares a `DesignMatrix` for a fit: its scaling, a sample to start from, and its stored blocks."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mnar_kernels.arrays import Floats, Ints, Mask, observed_columns, one_row_in
from mnar_kernels.partitions import DesignMatrix, total
from mnar_kernels.regression.problem import SAMPLE_ROWS, Block, Stored, split
from mnar_kernels.relations import EXACT, Relation, find_relations
from mnar_kernels.scaling import Scaling

SURVEY_CELLS = 2_000_000
# What the even sample has fewer rows of than this, such as a rare level, is taken from all rows.
RARE = 30
# From a part's X, its `Block.moves`.
Moves = Sequence[Callable[[Floats], Floats]]


class Survey(NamedTuple):
    """A stratified sample on the working scale, whose weights add up to the table's rows."""

    scaling: Scaling  # of all the rows
    Z: Floats
    weights: Floats
    even: Floats  # a plain sample, for quantiles
    relations: list[Relation]  # that hold in all the rows


class _Rare(NamedTuple):
    """Which rows the even sample cannot stand for. Each is by column."""

    gaps: Mask
    values: Mask
    but_for: Floats  # a value that is not rare, or NaN

    @classmethod
    def of(cls, even: Floats) -> "_Rare":
        columns = [*observed_columns(even, range(even.shape[1]))]
        usual = np.array([np.median(own) if len(own) >= RARE else np.nan for own in columns])
        others = np.array([np.sum(own != u) for own, u in zip(columns, usual, strict=True)])
        return cls(np.isnan(even).sum(axis=0) < RARE, others < RARE, usual)

    def rows(self, X: Floats) -> Mask:
        own = X[:, self.values]
        unusual = ~np.isnan(own) & (own != self.but_for[self.values])
        found: Mask = np.isnan(X[:, self.gaps]).any(axis=1) | unusual.any(axis=1)
        return found


def survey(X: DesignMatrix, log: Sequence[int]) -> Survey:
    step = -(-len(X) // max(SURVEY_CELLS // X.shape[1], SAMPLE_ROWS))
    even, ends = map(np.vstack, zip(*X.map(partial(_thinned, step)), strict=True))
    # The extremes settle which columns vary, and what a logarithm needs.
    rough, rare = Scaling.fit(np.vstack([even, ends]), log), _Rare.of(even)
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
        relations = [r for k, r in enumerate(relations) if not any(own[k] for own, _ in broken)]
    weight = (len(X) - len(apart)) / max(len(common), 1)
    weights = np.repeat([weight, 1.0], [len(common), len(apart)])
    Z = scaling.encode(np.vstack([common, apart]))
    return Survey(scaling, Z, weights, scaling.encode(even), relations)


def _thinned(step: int, X: Floats, _: Mask | None) -> tuple[Floats, Floats]:
    """Some rows, and each column's least, greatest and least positive value."""
    tables = (np.fmin, X), (np.fmax, X), (np.fmin, np.where(X > 0, X, np.nan))
    ends = np.array([end.reduce(own, initial=np.nan) for end, own in tables])
    return X[one_row_in(step, len(X))].copy(), ends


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


def stored_blocks(
    X: DesignMatrix,
    found: Survey,
    event: Mask,
    centres: Ints | None,
    measure: Floats | None,
    moves: Moves | None,
) -> tuple[Stored, Block]:
    """The blocks, and an even sample of their rows."""
    of_part = partial(_blocks, found.scaling, -(-len(X) // SAMPLE_ROWS))
    work = [
        partial(of_part, _rows_of(rows, event, centres, measure), moves[k] if moves else None)
        for k, rows in enumerate(X.rows)
    ]
    parts, samples = X.derived(work)
    sample: list[Any] = [
        None if own[0] is None else np.concatenate(own) for own in zip(*samples, strict=True)
    ]
    return Stored(parts, len(X), int(event.sum()), found.even), Block.of(*sample)


def _blocks(
    scaling: Scaling,
    step: int,
    outcomes: list[Any],
    mover: Callable[[Floats], Floats] | None,
    X: Floats,
    unshifted: Mask | None,
) -> tuple[list[Block], list[Any]]:
    (event, centres, measure), Z, moves = outcomes, scaling.encode(X), mover(X) if mover else None
    marks = np.zeros(Z.shape, bool) if unshifted is None else unshifted[:, scaling.active]
    given: dict[str, Any] = {"centres": centres, "measure": measure, "moves": moves}
    own = None if unshifted is None else marks
    blocks = split(Z, event, whole=False, unshifted=own, **given)[0]
    return blocks, _rows_of(one_row_in(step, len(Z)), Z, event, marks, centres, measure, moves)


def _rows_of(rows: Ints | slice, *arrays: Any) -> list[Any]:
    return [None if own is None else own[rows].copy() for own in arrays]
