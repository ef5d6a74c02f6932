"""One table's likelihood, summed block by block so that memory does not grow with the rows."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mnar_kernels.arrays import Floats, Ints, Mask, spread_rows
from mnar_kernels.gaussian.conditioning import Conditional, Gaussian, Moments, condition
from mnar_kernels.gaussian.coordinates import Prior
from mnar_kernels.gaussian.patterns import Rows, sort_by_pattern
from mnar_kernels.logistic.likelihood import Expected, Outcome, expect

BLOCK_CELLS = 300_000
# A table of at most this many cells keeps its conditional means between evaluations.
KEPT_CELLS = 4_000_000
SAMPLE_ROWS = 20_000


class Block(NamedTuple):
    rows: Rows
    sign: Floats  # +1 for an event, -1 otherwise
    unshifted: Mask | None = None  # the gaps that take no shift, if there are any

    @classmethod
    def of(cls, Z: Floats, event: Mask, unshifted: Mask | None = None) -> "Block":
        return cls(Rows.of(Z), np.where(event, 1.0, -1.0), unshifted)

    @property
    def shifted(self) -> Mask:
        return self.rows.missing if self.unshifted is None else self.rows.missing & ~self.unshifted


def split(
    Z: Floats, event: Mask, *, whole: bool, unshifted: Mask | None = None
) -> tuple[list[Block], Block]:
    """The blocks, each with few patterns, and an even sample of all the rows."""

    def block(rows: Ints | slice) -> Block:
        return Block.of(Z[rows], event[rows], None if unshifted is None else unshifted[rows])

    if whole or Z.size <= BLOCK_CELLS:
        return [only := block(slice(None))], only
    parts = np.array_split(sort_by_pattern(np.isnan(Z))[0], -(-Z.size // BLOCK_CELLS))
    return list(map(block, parts)), block(spread_rows(len(Z), SAMPLE_ROWS))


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
        whole = len(self.problem.blocks) == 1
        return self.sample.given if whole else condition(self.model, self.problem.summary)

    def _expect(self, block: Block) -> Expected:
        problem = self.problem
        return expect(self.model, block.rows, problem.shifts, problem.was_missing, block.shifted)


_PARTS: dict[str, Callable[[Outcome], Iterable[Floats]]] = {
    "value": lambda outcome: (outcome.log_z.sum(), outcome.gradient()),
    "curvature": lambda outcome: (outcome.curvature(),),
    "moments": lambda outcome: outcome.moments(),
}


class Evaluation:
    """The outcome's penalised log-likelihood at some coefficients, with its derivatives.

    Newton's method needs the curvature, and a joint fit the moments. Whichever of the two was not
    `wanted` costs another pass over the rows, should it be asked for after all.
    """

    def __init__(self, covariates: Covariates, beta: Floats, wanted: str = "curvature") -> None:
        self.covariates, self.problem, self.beta = covariates, covariates.problem, beta
        self._only: Outcome | None = None
        penalty, sums = self.problem.penalty, self._sums("value", wanted)
        self.log_likelihood = float(sums[0])
        self.value = self.log_likelihood - 0.5 * float(penalty @ beta**2)
        self.gradient: Floats = sums[1] - penalty * beta
        self._found = {wanted: sums[2:]}

    @cached_property
    def curvature(self) -> Floats:
        """Minus the Hessian."""
        (curvature,) = self._found.pop("curvature", None) or self._sums("curvature")
        return curvature + np.diag(self.problem.penalty)

    @cached_property
    def moments(self) -> Moments:
        return Moments(*self._found.pop("moments", None) or self._sums("moments"))

    def _sums(self, *wanted: str) -> list[Floats]:
        parts = []
        for expected, sign in self.covariates:
            outcome = self._only or Outcome(expected, sign, self.beta)
            self._only = outcome if len(self.problem.blocks) == 1 else None
            parts.append([term for name in wanted for term in _PARTS[name](outcome)])
        return [np.asarray(sum(part)) for part in zip(*parts, strict=True)]

    @property
    def joint_value(self) -> float:
        """With the covariates' own likelihood and prior."""
        given = self.covariates.given
        return self.value + given.log_likelihood + self.problem.prior.log_density(given)
