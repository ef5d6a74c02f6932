"""Which columns might gain from a curve, and a problem in which some have one."""

from dataclasses import replace

import numpy as np

from mnar_kernels.arrays import Floats, spread_rows
from mnar_kernels.gaussian.information import inverse
from mnar_kernels.regression.exact import Solution
from mnar_kernels.regression.points import count
from mnar_kernels.regression.problem import BLOCK_CELLS, Block, Curves, Problem
from mnar_kernels.splines import Spline

# Of the points: in one block, in all if they are to be kept between evaluations, and in the sample.
CELLS, KEPT_CELLS, SAMPLE_CELLS = 2 * BLOCK_CELLS, 12_000_000, 1_000_000


def curve_scores(solution: Solution, splines: list[Spline]) -> Floats:
    """For each, the score statistic of its further terms, beside a model with no curve.

    It uses the rows where the column was observed, in which the linear predictor's level and slope
    and the column's own slope are free. So the gaps' causes hardly matter to it.
    """
    sums = [np.zeros((4 + spline.size,) * 2) for spline in splines]
    at = solution.at
    for block, (expected, _) in zip(solution.problem.blocks, at.covariates, strict=True):
        outcome, mean = at.at_modes(block, expected), expected.design @ solution.beta
        weights = np.maximum(outcome.weights(), 1e-12)
        shared = np.array([weights, weights * mean, outcome.ratios[0] / weights])
        for spline, total in zip(splines, sums, strict=True):
            seen = np.flatnonzero(~block.rows.missing[:, spline.column])
            z, (own, level, score) = block.rows.values[seen, spline.column], shared.take(seen, 1)
            terms = np.vstack([own, level, own * z, own * spline.terms(z).T, score])
            total += terms @ terms.T
    return np.array([_explained(total, len(total) - 1) - _explained(total, 3) for total in sums])


def _explained(sums: Floats, size: int) -> float:
    return float(
        sums[-1, :size] @ inverse(sums[:size, :size] + 1e-6 * np.eye(size)) @ sums[:size, -1]
    )


def with_curves(problem: Problem, curves: Curves) -> Problem:
    """Its blocks are cut again, as a patient may now be many rows."""
    columns, p = [spline.column for spline in curves.splines], len(problem.shifts)

    def cells(block: Block) -> int:
        return p * int(count(block.rows.missing[:, columns].sum(axis=1)).sum())

    def placed(block: Block) -> Block:
        return block._replace(points=curves.points(block.rows))

    blocks = [
        block.part(rows)
        for block in problem.blocks
        for rows in np.array_split(np.arange(len(block.sign)), -(-cells(block) // CELLS))
        if rows.size
    ]
    if sum(map(cells, blocks)) <= KEPT_CELLS:
        blocks = list(map(placed, blocks))
    sample, size = problem.sample, len(problem.sample.sign)
    if len(blocks) == 1:
        return replace(problem, curves=curves, blocks=blocks, sample=blocks[0])
    sample = sample.part(spread_rows(size, max(size * SAMPLE_CELLS // cells(sample), 2000)))
    return replace(problem, curves=curves, blocks=blocks, sample=placed(sample))
