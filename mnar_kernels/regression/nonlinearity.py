"""Which columns might gain from a curve, and a problem in which some have one."""

from dataclasses import replace
from functools import partial

import numpy as np

from mnar_kernels.arrays import Floats
from mnar_kernels.gaussian.conditioning import Gaussian
from mnar_kernels.gaussian.information import inverse
from mnar_kernels.regression.blocks import BLOCK_CELLS, Block
from mnar_kernels.regression.evaluation import Fitted
from mnar_kernels.regression.exact import Solution
from mnar_kernels.regression.expected import ExpectedTerms
from mnar_kernels.regression.points import Points, count
from mnar_kernels.regression.problem import FitProblem
from mnar_kernels.regression.terms import SplineBasis, Terms
from mnar_kernels.samples import FOR_QUANTILES, sample_rows
from mnar_kernels.splines import Spline

# Of the points: in one block, in all if they are to be kept between evaluations, and in the sample.
CELLS, KEPT_CELLS, SAMPLE_CELLS = 2 * BLOCK_CELLS, 12_000_000, 1_000_000


def curve_scores(solution: Solution, splines: list[Spline]) -> Floats:
    """For each, the score statistic of its spline basis, beside a model with no curve.

    It uses the rows where the column was observed, in which the linear predictor's level and slope
    and the column's slope are free. So the gaps' causes hardly matter to it.
    """
    sums = solution.at.total(partial(_score_sums, splines)) if splines else []
    return np.array([_explained(gram, len(gram) - 1) - _explained(gram, 3) for gram in sums])


def _score_sums(
    splines: list[Spline], at: Fitted, block: Block, expected: ExpectedTerms
) -> list[Floats]:
    outcome, mean = at.at_modes(block, expected), expected.design @ at.beta
    weights = np.maximum(outcome.weights(), 1e-12)
    shared, sums = np.array([weights, weights * mean, outcome.ratios[0] / weights]), []
    for spline in splines:
        seen = np.flatnonzero(~block.rows.missing[:, spline.column])
        z, (root, level, score) = block.rows.values[seen, spline.column], shared.take(seen, 1)
        terms = np.vstack([root, level, root * z, root * spline.terms(z).T, score])
        sums.append(terms @ terms.T)
    return sums


def _explained(sums: Floats, size: int) -> float:
    return float(
        sums[-1, :size] @ inverse(sums[:size, :size] + 1e-6 * np.eye(size)) @ sums[:size, -1]
    )


def with_splines(problem: FitProblem, splines: list[Spline], model: Gaussian) -> FitProblem:
    """Its blocks are cut again, as a patient becomes many points, which the `model` places."""
    bases = [SplineBasis((spline.column,), spline) for spline in splines]
    terms, blocks = Terms(len(problem.shifts), [*problem.terms.derived, *bases]), problem.blocks
    columns = terms.spline_columns
    keep = blocks.are_held and sum(blocks.map(partial(_cells, columns))) <= KEPT_CELLS
    blocks = blocks.derived(partial(_cut, columns, model if keep else None))
    if len(blocks) == 1:
        (sample,) = blocks
    else:
        size = len(problem.sample.sign)
        wanted = max(size * SAMPLE_CELLS // _cells(columns, problem.sample), FOR_QUANTILES)
        sample = _placed(columns, model, *problem.sample.cut([sample_rows(size, wanted)]))
    flat = np.zeros(terms.size)
    return replace(
        problem, blocks=blocks, sample=sample, terms=terms, penalty=flat, placed_by=model
    )


def _cut(columns: list[int], model: Gaussian | None, block: Block) -> list[Block]:
    """With a model, each piece keeps its points."""
    pieces = np.array_split(np.arange(len(block.sign)), -(-_cells(columns, block) // CELLS))
    blocks = block.cut(rows for rows in pieces if rows.size) if pieces[1:] else [block]
    return [_placed(columns, model, piece) for piece in blocks] if model else blocks


def _placed(columns: list[int], model: Gaussian, block: Block) -> Block:
    return block._replace(points=Points.place(model, block.rows, columns))


def _cells(columns: list[int], block: Block) -> int:
    missing = block.rows.missing
    return missing.shape[1] * int(count(missing[:, columns].sum(axis=1)).sum())
