"""One table's likelihood, summed block by block so that memory does not grow with the rows."""

import copy
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mnar_kernels.arrays import Floats, Ints, Mask, spread_rows
from mnar_kernels.gaussian.conditioning import Conditional, Gaussian, Moments, condition
from mnar_kernels.gaussian.coordinates import Prior
from mnar_kernels.gaussian.patterns import Rows, sort_by_pattern
from mnar_kernels.logistic.likelihood import Expected, Outcome, expect, expect_bent
from mnar_kernels.logistic.mixture import Integrals, MixedOutcome, Predictor
from mnar_kernels.logistic.points import Points
from mnar_kernels.logistic.random_intercepts import Posterior, RandomIntercepts
from mnar_kernels.splines import Spline

BLOCK_CELLS = 300_000
# A table of at most this many cells keeps its conditional means between evaluations.
KEPT_CELLS = 4_000_000
SAMPLE_ROWS = 20_000


class Block(NamedTuple):
    rows: Rows
    sign: Floats  # +1 for an event, -1 otherwise
    unshifted: Mask | None = None  # the gaps that take no shift, if there are any
    centres: Ints | None = None
    points: Points | None = None  # where some columns are bent, and there is room to keep these

    @classmethod
    def of(
        cls, Z: Floats, event: Mask, unshifted: Mask | None = None, centres: Ints | None = None
    ) -> "Block":
        return cls(Rows.of(Z), np.where(event, 1.0, -1.0), unshifted, centres)

    @property
    def shifted(self) -> Mask:
        return self.rows.missing if self.unshifted is None else self.rows.missing & ~self.unshifted

    @property
    def table(self) -> Floats:
        return np.where(self.rows.missing, np.nan, self.rows.values)

    def part(self, rows: Ints | slice) -> "Block":
        return _block(self.table, self.sign > 0, self.unshifted, self.centres, rows)


def split(
    Z: Floats,
    event: Mask,
    *,
    whole: bool,
    unshifted: Mask | None = None,
    centres: Ints | None = None,
) -> tuple[list[Block], Block]:
    """The blocks, each with few patterns, and an even sample of all the rows."""
    block = partial(_block, Z, event, unshifted, centres)
    if whole or Z.size <= BLOCK_CELLS:
        return [only := block(slice(None))], only
    parts = np.array_split(sort_by_pattern(np.isnan(Z))[0], -(-Z.size // BLOCK_CELLS))
    return list(map(block, parts)), block(spread_rows(len(Z), SAMPLE_ROWS))


def _block(
    Z: Floats, event: Mask, unshifted: Mask | None, centres: Ints | None, rows: Ints | slice
) -> Block:
    marks = None if unshifted is None else unshifted[rows]
    return Block.of(Z[rows], event[rows], marks, None if centres is None else centres[rows])


class Curves(NamedTuple):
    splines: list[Spline]
    placed_by: Gaussian  # it decides where the points lie

    def points(self, rows: Rows) -> Points:
        return Points.place(self.placed_by, rows, [spline.column for spline in self.splines])


def expect_block(
    model: Gaussian,
    block: Block,
    shifts: Floats,
    was_missing: Ints,
    curves: Curves | None = None,
    centre_means: Floats | None = None,
) -> Expected:
    """`centre_means` (centres, p) is added to the gaps of each centre's patients."""
    rows, by_centre = block.rows, None
    if centre_means is not None and block.centres is not None and rows.batches:
        by_centre = centre_means[block.centres] * rows.missing
    if curves:
        moves = shifts * block.shifted + (0.0 if by_centre is None else by_centre)
        points = block.points or curves.points(rows)
        return expect_bent(model, points, curves.splines, moves, rows.missing[:, was_missing])
    expected = expect(model, rows, shifts, was_missing, block.shifted)
    if by_centre is not None:
        expected.design[:, expected.covariates] += by_centre
    return expected


@dataclass(frozen=True)
class Problem:
    """What stays the same across the models that are fitted to one table."""

    blocks: list[Block]
    sample: Block
    summary: Rows  # of the covariates alone
    shifts: Floats  # (p,)
    was_missing: Ints  # columns whose indicator is a term
    prior: Prior
    penalty: Floats  # (terms,) prior precision of each coefficient; zero without separation
    curves: Curves | None = None
    intercepts: RandomIntercepts | None = None
    centre_means: Floats | None = None
    shrinkage: float = 0.0  # a further prior precision, of all but the intercept

    @property
    def precision(self) -> Floats:
        return self.penalty + self.shrinkage * (np.arange(len(self.penalty)) > 0)

    @property
    def is_plain(self) -> bool:
        """Whether each patient is one row, and independent of the others."""
        return not (self.curves or self.intercepts)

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

    @property
    def n(self) -> int:
        return sum(len(block.sign) for block in self.blocks)

    @property
    def fewer(self) -> int:
        """The number of events, or of the others if that is smaller."""
        events = sum(int(np.sum(block.sign > 0)) for block in self.blocks)
        return min(events, self.n - events)

    @property
    def has_gaps(self) -> bool:
        return bool(self.summary.batches)

    @property
    def covariates(self) -> slice:
        return slice(1, 1 + len(self.shifts))


class Covariates:
    """A problem's covariates under one Gaussian."""

    def __init__(self, problem: Problem, model: Gaussian) -> None:
        self.problem, self.model = problem, model
        small = problem.n * len(problem.shifts) <= KEPT_CELLS or len(problem.blocks) == 1
        small = problem.blocks[0].points is not None if problem.curves else small
        self._kept = list(map(self._expect, problem.blocks)) if small else None

    def __iter__(self) -> Iterator[tuple[Expected, Floats]]:
        """Each block's expected terms, and its signs."""
        blocks = self.problem.blocks
        expected = self._kept or map(self._expect, blocks)
        return zip(expected, (block.sign for block in blocks), strict=True)

    @cached_property
    def sample(self) -> Expected:
        whole = self._kept and len(self.problem.blocks) == 1
        return self._kept[0] if whole and self._kept else self._expect(self.problem.sample)

    @cached_property
    def given(self) -> Conditional:
        """Enough for the covariates' likelihood and information."""
        whole = len(self.problem.blocks) == 1 and not self.problem.curves
        return self.sample.given if whole else condition(self.model, self.problem.summary)

    def under(self, problem: Problem) -> "Covariates":
        """The same, for a problem that differs in its priors alone."""
        same = copy.copy(self)
        same.problem = problem
        return same

    def patients(self) -> Iterator[Conditional]:
        """Each block's patients, a row each."""
        if self.problem.curves:
            return (condition(self.model, block.rows) for block in self.problem.blocks)
        return (expected.given for expected, _ in self)

    def _expect(self, block: Block) -> Expected:
        own = self.problem
        return expect_block(
            self.model, block, own.shifts, own.was_missing, own.curves, own.centre_means
        )


_PARTS: dict[str, Callable[[Outcome | MixedOutcome], Iterable[Floats]]] = {
    "value": lambda outcome: (outcome.log_z.sum(), outcome.gradient()),
    "curvature": lambda outcome: (
        (outcome.curvature(),) if isinstance(outcome, Outcome) else outcome.information()
    ),
    "moments": lambda outcome: outcome.moments(),
}


class Evaluation:
    """The outcome's penalised log-likelihood at some coefficients, with its derivatives.

    Newton's method needs the curvature, and a joint fit the moments. Whichever of the two was not
    `wanted` costs another pass over the rows, should it be asked for after all.
    """

    def __init__(self, covariates: Covariates, beta: Floats, wanted: str = "curvature") -> None:
        self.covariates, self.problem, self.beta = covariates, covariates.problem, beta
        self._only: Outcome | MixedOutcome | None = None
        self.centres: Posterior | None = None
        self._integrals: list[Integrals] = []
        if intercepts := self.problem.intercepts:
            predictors = (Predictor.of(expected, sign, beta)[0] for expected, sign in covariates)
            codes = (np.asarray(block.centres) for block in self.problem.blocks)
            self.centres, self._integrals = intercepts.posterior(
                [*zip(predictors, codes, strict=True)]
            )
        penalty, sums = self.problem.precision, self._sums("value", wanted)
        self.log_likelihood = float(sums[0]) + (self.centres.log_factor if self.centres else 0.0)
        self.value = self.log_likelihood - 0.5 * float(penalty @ beta**2)
        self.gradient: Floats = sums[1] - penalty * beta
        self._found = {wanted: sums[2:]}

    @cached_property
    def curvature(self) -> Floats:
        """Minus the Hessian; with curves or centres, its expectation."""
        curvature, *of_centres = self._found.pop("curvature", None) or self._sums("curvature")
        if self.problem.intercepts:
            cross, own = of_centres
            curvature = curvature - (cross.T / (own + self.problem.intercepts.sd**-2)) @ cross
        return curvature + np.diag(self.problem.precision)

    @cached_property
    def moments(self) -> Moments:
        found = self._found.pop("moments", None) or self._sums("moments")
        if self.problem.is_plain:
            return Moments(*found)
        return Moments(*map(np.add, found, self.covariates.given.moments))

    def at_modes(self, block: Block, expected: Expected) -> MixedOutcome:
        """Any patients' likelihood, with their centres' intercepts held at the modes."""
        predictor, reach = Predictor.of(expected, block.sign, self.beta)
        offsets = self.centres.modes[block.centres] if self.centres else np.zeros(len(block.sign))
        return MixedOutcome(expected, reach, predictor.integrals(offsets))

    def _sums(self, *wanted: str) -> list[Floats]:
        parts = []
        for k, (expected, _) in enumerate(self.covariates):
            outcome = self._only or self._outcome(k, expected)
            self._only = outcome if len(self.problem.blocks) == 1 else None
            parts.append([term for name in wanted for term in _PARTS[name](outcome)])
        return [np.asarray(sum(part)) for part in zip(*parts, strict=True)]

    def _outcome(self, k: int, expected: Expected) -> Outcome | MixedOutcome:
        block = self.problem.blocks[k]
        if self.problem.is_plain:
            return Outcome(expected, block.sign, self.beta)
        if self.centres is None:
            return self.at_modes(block, expected)
        reach = expected.given.times(self.beta[expected.covariates])
        return MixedOutcome(
            expected, reach, self._integrals[k], self.centres.of(np.asarray(block.centres))
        )

    @property
    def joint_value(self) -> float:
        """With the covariates' own likelihood and prior."""
        given = self.covariates.given
        return self.value + given.log_likelihood + self.problem.prior.log_density(given)
