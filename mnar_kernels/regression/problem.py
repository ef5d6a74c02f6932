"""One table and its priors, in blocks of rows, so that a fit's memory does not grow with them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mnar_kernels.arrays import Floats, Ints, Mask, spread_rows
from mnar_kernels.gaussian.conditioning import Gaussian
from mnar_kernels.gaussian.coordinates import Prior
from mnar_kernels.gaussian.patterns import Rows, sort_by_pattern
from mnar_kernels.partitions import Partitions, over
from mnar_kernels.regression.families import Family, Response
from mnar_kernels.regression.families.logistic import LOGISTIC
from mnar_kernels.regression.likelihood import Expected, expect, expect_bent
from mnar_kernels.regression.points import Points
from mnar_kernels.regression.random_intercepts import RandomIntercepts
from mnar_kernels.splines import Spline

BLOCK_CELLS = 300_000
SAMPLE_ROWS = 20_000

R = TypeVar("R")


class Block(NamedTuple):
    rows: Rows
    sign: Floats  # +1 for an event, -1 otherwise
    unshifted: Mask | None = None  # the gaps that take no shift, if there are any
    centres: Ints | None = None
    points: Points | None = None  # where some columns are bent, and there is room to keep these
    measure: Floats | None = None  # of the `Response`
    moves: Floats | None = None  # (n, p) what else is known of each patient's gaps

    @classmethod
    def of(
        cls,
        Z: Floats,
        event: Mask,
        unshifted: Mask | None = None,
        centres: Ints | None = None,
        measure: Floats | None = None,
        moves: Floats | None = None,
    ) -> "Block":
        sign = np.where(event, 1.0, -1.0)
        return cls(Rows.of(Z), sign, unshifted, centres, None, measure, moves)

    @property
    def response(self) -> Response:
        return Response(self.sign, self.measure)

    @property
    def shifted(self) -> Mask:
        return self.rows.missing if self.unshifted is None else self.rows.missing & ~self.unshifted

    @property
    def table(self) -> Floats:
        return np.where(self.rows.missing, np.nan, self.rows.values)

    def part(self, rows: Ints | slice) -> "Block":
        return _block(
            self.table,
            self.sign > 0,
            (self.unshifted, self.centres, self.measure, self.moves),
            rows,
        )


def split(
    Z: Floats,
    event: Mask,
    *,
    whole: bool,
    unshifted: Mask | None = None,
    centres: Ints | None = None,
    measure: Floats | None = None,
    moves: Floats | None = None,
) -> tuple[list[Block], Block]:
    """The blocks, each with few patterns, and an even sample of all the rows."""
    block = partial(_block, Z, event, (unshifted, centres, measure, moves))
    if whole or Z.size <= BLOCK_CELLS:
        return [only := block(slice(None))], only
    parts = np.array_split(sort_by_pattern(np.isnan(Z))[0], -(-Z.size // BLOCK_CELLS))
    return list(map(block, parts)), block(spread_rows(len(Z), SAMPLE_ROWS))


def _block(Z: Floats, event: Mask, optional: Iterable[Any], rows: Ints | slice) -> Block:
    return Block.of(Z[rows], event[rows], *(None if own is None else own[rows] for own in optional))


class Curves(NamedTuple):
    splines: list[Spline]
    placed_by: Gaussian  # it decides where the points lie

    def points(self, rows: Rows) -> Points:
        return Points.place(self.placed_by, rows, [spline.column for spline in self.splines])


class Setting(NamedTuple):
    """All that a block's expected terms depend on."""

    model: Gaussian
    shifts: Floats
    was_missing: Ints
    curves: Curves | None = None
    centre_means: Floats | None = None  # (centres, p) added to the gaps of each one's patients

    def expected(self, block: Block) -> Expected:
        (model, shifts, was_missing, curves, centre_means), rows = self, block.rows
        own = block.moves
        if centre_means is not None and block.centres is not None and rows.batches:
            own = centre_means[block.centres] * rows.missing + (0.0 if own is None else own)
        if curves:
            moves = shifts * block.shifted + (0.0 if own is None else own)
            points = block.points or curves.points(rows)
            return expect_bent(model, points, curves.splines, moves, rows.missing[:, was_missing])
        expected = expect(model, rows, shifts, was_missing, block.shifted)
        if own is not None:
            expected.design[:, expected.covariates] += own
        return expected


class Stored(NamedTuple):
    """The blocks of a table that is too long to hold."""

    parts: Partitions  # each is a list of blocks
    n: int
    events: int
    even: Floats  # a sample of the working table, for quantiles


@dataclass(frozen=True)
class Problem:
    """What stays the same across the models that are fitted to one table."""

    blocks: list[Block]  # none, where they are `stored`
    sample: Block
    summary: Rows  # of the covariates alone; where the blocks are `stored`, a weighted sample
    shifts: Floats  # (p,)
    was_missing: Ints  # columns whose indicator is a term
    prior: Prior
    penalty: Floats  # (terms,) prior precision of each coefficient; zero without separation
    curves: Curves | None = None
    intercepts: RandomIntercepts | None = None
    centre_means: Floats | None = None
    shrinkage: float = 0.0  # a further prior precision, of all but the intercept
    family: Family = LOGISTIC
    slack: float = 1.0  # multiplies a joint fit's tolerance
    stored: Stored | None = None

    def over(self, function: Callable[[Block], R]) -> Iterator[R]:
        """For each block, wherever it is."""
        return over(self.stored.parts if self.stored else self.blocks, function)

    @cached_property
    def precision(self) -> Floats:
        """A family without an intercept is flat in it, so there any prior holds it at zero."""
        precision = self.penalty + self.shrinkage
        precision[0] = self.penalty[0] if self.family.has_intercept else 1.0 + self.events
        return precision

    @property
    def is_plain(self) -> bool:
        """Whether each patient is one row, and tied to the others by the coefficients alone."""
        return not (self.curves or self.intercepts or self.family.order)

    def sampled(self) -> "Problem":
        """The same for the sample alone, with the priors in proportion."""
        share = len(self.sample.sign) / self.n
        return replace(
            self,
            blocks=[self.sample],
            stored=None,
            penalty=self.penalty * share,
            shrinkage=self.shrinkage * share,
            family=self.family.for_patients(self.sample.response),
        )

    def of_sample(self) -> "Problem":
        """`sampled`, for a fit that moves the Gaussian too."""
        share = len(self.sample.sign) / self.n
        prior = Prior(self.prior.count * share, self.prior.scatter * share)
        return replace(self.sampled(), summary=Rows.summarising(self.sample.table), prior=prior)

    @property
    def splines(self) -> list[Spline]:
        return self.curves.splines if self.curves else []

    @property
    def bends(self) -> dict[int, Ints]:
        """By working column, the places of its further terms."""
        ends = 1 + len(self.shifts) + len(self.was_missing)
        ends += np.cumsum([spline.size for spline in self.splines])
        return {
            s.column: np.arange(end - s.size, end)
            for s, end in zip(self.splines, ends, strict=True)
        }

    @cached_property
    def n(self) -> int:
        return self.stored.n if self.stored else sum(len(block.sign) for block in self.blocks)

    @cached_property
    def events(self) -> int:
        held = sum(int(np.sum(block.sign > 0)) for block in self.blocks)
        return self.stored.events if self.stored else held

    @property
    def fewer(self) -> int:
        """The patients that limit a model's size: for a yes or no, those of the rarer outcome."""
        return self.family.informative(self.events, self.n)

    @property
    def bic_rate(self) -> float:
        return float(np.log(self.family.sample_size(self.events, self.n)))

    @property
    def has_gaps(self) -> bool:
        return bool(self.summary.batches)

    @property
    def covariates(self) -> slice:
        return slice(1, 1 + len(self.shifts))
