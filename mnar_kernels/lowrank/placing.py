"""Places rows in a fitted low-rank model, each independently of the others."""

from collections.abc import Callable

import numpy as np

from mnar_kernels.arrays import Floats, Ints
from mnar_kernels.gaussian.conditioning import Gaussian, condition
from mnar_kernels.gaussian.patterns import Rows
from mnar_kernels.lowrank.proximal import Factors

# For some rows and their Θ: each cell's loss, and its first two derivatives.
Loss = Callable[[Ints, Floats], tuple[Floats, Floats, Floats]]

NEWTON_STEPS = 100
CHUNK_NUMBERS = 4_000_000


def place_gaussian(factors: Factors, Z: Floats) -> Floats:
    """Θ under squared loss. The ridge on the scores is conditioning on LᵀL + penalty × I."""
    signal = factors.loadings.T @ factors.loadings
    ridge = max(factors.penalty, 1e-9 * signal.diagonal().max(initial=1e-9))
    model = Gaussian.plain(factors.intercepts, signal + ridge * np.eye(len(signal)))
    given = condition(model, Rows.of(Z))
    completed = given.means()
    smoothed = completed - ridge * given.residual @ given.precision
    return np.where(given.rows.missing, completed, smoothed)


def place(factors: Factors, n: int, loss: Loss) -> Floats:
    """Θ under any convex loss, by Newton's method on each row's scores."""
    size = max(1, CHUNK_NUMBERS // max(factors.loadings.size, 1))
    chunks = np.array_split(np.arange(n), -(-n // size))
    scores = np.concatenate([_scores(factors, rows, loss) for rows in chunks])
    return factors.intercepts + scores @ factors.loadings


def _scores(factors: Factors, rows: Ints, loss: Loss) -> Floats:
    L, ridge = factors.loadings, max(factors.penalty, 1e-9)
    scores, step = np.zeros((2, len(rows), len(L)))
    best, moving = np.full(len(rows), np.inf), np.arange(len(rows))
    for _ in range(NEWTON_STEPS):
        trial = scores[moving] + step[moving]
        cells, slope, curvature = loss(rows[moving], factors.intercepts + trial @ L)
        value = cells.sum(axis=1) + ridge * np.sum(trial**2, axis=1) / 2
        better = value <= best[moving] + 1e-7 * np.abs(value)  # quadrature is only so exact
        gained = moving[better]
        step[moving[~better]] /= 2
        scores[gained], best[gained] = trial[better], value[better]
        hessian = (L * curvature[better, None, :]) @ L.T + ridge * np.eye(len(L))
        gradient = slope[better] @ L.T + ridge * trial[better]
        step[gained] = -np.linalg.solve(hessian, gradient[..., None])[..., 0]
        moving = moving[np.abs(step[moving] @ L).max(axis=1, initial=0) > 1e-9]
        if not moving.size:
            break
    return scores
