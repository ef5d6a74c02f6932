"""Which columns might gain from a curve, and a problem in which some have one."""

from dataclasses import replace
from functools import partial

import numpy as np

from mnar_kernels.arrays import Floats, spread_rows
from mnar_kernels.gaussian.information import inverse
from mnar_kernels.partitions import total
from mnar_kernels.regression.evaluation import Fitted
from mnar_kernels.regression.exact import Solution
from mnar_kernels.regression.likelihood import Expected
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
    sums = total(solution.at.over(partial(_score_sums, splines))) if splines else []
    return np.array([_explained(own, len(own) - 1) - _explained(own, 3) for own in sums])


def _score_sums(
    splines: list[Spline], at: Fitted, block: Block, expected: Expected
) -> list[Floats]:
    outcome, mean = at.at_modes(block, expected), expected.design @ at.beta
    weights = np.maximum(outcome.weights(), 1e-12)
    shared, sums = np.array([weights, weights * mean, outcome.ratios[0] / weights]), []
    for spline in splines:
        seen = np.flatnonzero(~block.rows.missing[:, spline.column])
        z, (own, level, score) = block.rows.values[seen, spline.column], shared.take(seen, 1)
        terms = np.vstack([own, level, own * z, own * spline.terms(z).T, score])
        sums.append(terms @ terms.T)
    return sums


def _explained(sums: Floats, size: int) -> float:
    return float(
        sums[-1, :size] @ inverse(sums[:size, :size] + 1e-6 * np.eye(size)) @ sums[:size, -1]
    )


def with_curves(problem: Problem, curves: Curves) -> Problem:
    """Its blocks are cut again, as a patient may now be many rows."""

    def placed(block: Block) -> Block:
        return block._replace(points=curves.points(block.rows))

    (blocks, cells), stored = _cut(curves, problem.blocks), problem.stored
    if stored:
        stored = stored._replace(parts=stored.parts.derived(partial(_cut, curves))[0])
    elif cells <= KEPT_CELLS:
        blocks = list(map(placed, blocks))
    if len(blocks) == 1:
        return replace(problem, curves=curves, blocks=blocks, sample=blocks[0])
    sample, size = problem.sample, len(problem.sample.sign)
    wanted = max(size * SAMPLE_CELLS // _cells(curves, sample), 2000)
    sample = placed(sample.part(spread_rows(size, wanted)))
    return replace(problem, curves=curves, blocks=blocks, sample=sample, stored=stored)


def _cut(curves: Curves, blocks: list[Block]) -> tuple[list[Block], int]:
    """With the cells of all their points."""
    sizes, cut = [_cells(curves, block) for block in blocks], []
    for block, cells in zip(blocks, sizes, strict=True):
        parts = np.array_split(np.arange(len(block.sign)), -(-cells // CELLS))
        cut += [block.part(rows) for rows in parts if rows.size] if parts[1:] else [block]
    return cut, sum(sizes)


def _cells(curves: Curves, block: Block) -> int:
    missing, columns = block.rows.missing, [spline.column for spline in curves.splines]
    return missing.shape[1] * int(count(missing[:, columns].sum(axis=1)).sum())
