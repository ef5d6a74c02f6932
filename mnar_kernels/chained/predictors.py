"""Which features each equation uses."""

from typing import NamedTuple

import numpy as np

from mnar_kernels.arrays import Floats, Ints
from mnar_kernels.chained.working import Working
from mnar_kernels.samples import FOR_CHOICES, sample_of

MAX_PREDICTORS = 50
ROWS_PER_PREDICTOR = 4
# A category's equation has at most this many slopes for all its levels together.
MAX_SLOPES = 300


class Regression(NamedTuple):
    """Least squares of a column's features on its predictors."""

    predictors: Ints  # the ones first
    slopes: Floats  # (predictors - 1, features)
    residual_sds: Floats  # (features,)
    sds: Floats  # (features,)


def room_for(n_rows: int, classes: Ints | None = None) -> int:
    """How many predictors so many rows can bear, and for a category its rows outside the mode."""
    room = min(MAX_PREDICTORS, n_rows // ROWS_PER_PREDICTOR)
    if classes is None:
        return room
    counts = np.bincount(classes)
    outside = n_rows - int(counts.max())
    return min(room, MAX_SLOPES // max(len(counts) - 1, 1), max(4, outside // 2))


def select(
    table: Working, rows: Ints, targets: Ints, candidates: Ints, forced: Ints, room: int
) -> Regression:
    """All the candidates if there is room. Else forward selection, after the `forced` ones."""
    features = np.r_[candidates, targets]
    part = table.part(features, sample_of(rows, FOR_CHOICES))
    part -= part.mean(axis=1, keepdims=True)
    covariance, size = (part @ part.T).astype(float) / part.shape[1], len(candidates)
    chosen = np.arange(size)
    if size > room:
        chosen = np.sort(_forward(covariance, size, np.isin(candidates, forced), room))
    among = covariance[np.ix_(chosen, chosen)] + 1e-5 * np.eye(len(chosen))
    slopes = np.linalg.solve(among, covariance[chosen, size:])
    variances = covariance.diagonal()[size:]
    left = np.maximum(variances - np.sum(slopes * covariance[chosen, size:], axis=0), 0)
    return Regression(np.r_[0, candidates[chosen]], slopes, np.sqrt(left), np.sqrt(variances))


def _forward(covariance: Floats, size: int, forced: np.ndarray, room: int) -> Ints:
    """The targets follow the `size` candidates. Each step sweeps the best candidate out."""
    variances, shared = covariance.diagonal()[:size].copy(), covariance[:size, size:].copy()
    factor, chosen = np.zeros((room, len(covariance))), list[int]()  # Cholesky's, a row a step
    for step in range(room):
        free = variances > 1e-4
        if not free.any():
            break
        gains = np.sum(shared**2, axis=1) / np.maximum(variances, 1e-4)
        best = int(np.argmax(np.where(free, gains + 1e6 * forced, -1.0)))
        row = factor[step] = (covariance[best] - factor[:, best] @ factor) / variances[best] ** 0.5
        variances -= row[:size] ** 2
        shared -= np.outer(row[:size], row[size:])
        chosen.append(best)
    return np.array(chosen, dtype=np.intp)
