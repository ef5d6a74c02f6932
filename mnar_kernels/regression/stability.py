"""How often a selection would keep each term in other samples like this one.

It is a parametric bootstrap of the likelihood's quadratic approximation. Each resample adds normal
noise to the score, with the information as its covariance, and is then searched as the data were.
"""

import numpy as np
import pandas as pd

from mnar_kernels.arrays import Floats, Ints, Mask
from mnar_kernels.interruption import checkpoint
from mnar_kernels.regression.exact import Solution
from mnar_kernels.regression.search import Candidates, Move

RESAMPLES = 100
# With more coefficients, a resample's search starts at the selected model, to save time.
WIDE = 80
RIDGE = 1e-3


def frequencies(
    selected: Solution, start: Mask, candidates: Candidates, rate: float
) -> pd.DataFrame:
    """By term, the share of resamples in which it was `selected`, and in which it was `bent`."""
    at, size = selected.at, len(selected.beta)
    values, vectors = np.linalg.eigh(at.curvature)
    root = vectors * np.sqrt(np.maximum(values, RIDGE))
    information, rng = root @ root.T, np.random.default_rng(0)
    start = start if size <= WIDE else selected.free
    scores = at.gradient + information @ at.beta + rng.standard_normal((RESAMPLES, size)) @ root.T
    swept = _toggled(np.hstack([information, scores.T]), np.flatnonzero(start), freeing=True)
    found = np.array(
        [
            _search(np.column_stack([swept[:, :size], score]), start.copy(), candidates, rate)
            for score in swept[:, size:].T
        ]
    )
    shares, bases = found.mean(axis=0), candidates.spline_bases
    rows = [
        (name, shares[line[0]], shares[bases[name][0]] if name in bases else np.nan)
        for name, line in candidates.places.items()
    ]
    return pd.DataFrame(rows, columns=["term", "selected", "bent"])


def _search(swept: Floats, free: Mask, candidates: Candidates, rate: float) -> Mask:
    """`swept` has a free coefficient and minus its variance, and any other's score and variance."""
    checkpoint()
    for _ in range(2 * len(free)):
        moves = list(candidates.moves(free))
        changes = _changes(swept, moves, rate)
        if changes.min(initial=0.0) > -1e-6:
            break
        best = moves[int(np.argmin(changes))]
        swept, free[best.places] = _toggled(swept, best.places, best.frees), best.frees
    return free


def _changes(swept: Floats, moves: list[Move], rate: float) -> Floats:
    sizes, changes = np.array([len(move.places) for move in moves]), np.empty(len(moves))
    for size in {*sizes.tolist()}:
        alike = np.flatnonzero(sizes == size)
        places = np.array([moves[k].places for k in alike])
        vectors = swept[places, -1][..., None]
        solved = np.linalg.solve(swept[places[:, :, None], places[:, None, :]], vectors)
        signed = np.sum(vectors * solved, axis=(1, 2))
        changes[alike] = np.where([moves[k].frees for k in alike], rate, -rate) * size - signed
    return changes


def _toggled(matrix: Floats, places: Ints, freeing: bool) -> Floats:
    """The sweep operator, or its reverse. Columns beyond the square are scores."""
    inverse, sign = np.linalg.inv(matrix[np.ix_(places, places)]), 1.0 if freeing else -1.0
    rows = inverse @ matrix[places]
    swept = matrix - matrix[:, places] @ rows
    swept[places], swept[:, places] = sign * rows, sign * rows[:, : len(matrix)].T
    swept[np.ix_(places, places)] = -inverse
    return swept
