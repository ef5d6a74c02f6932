"""The one proximal solver: minimises loss(Θ) + penalty × the nuclear norm of Θ.

With `center`, the norm is that of Θ less its column means, so that every column has an intercept
which is free, and refitted at each step. Centring once, on the observed means, would be biased.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mnar_kernels.arrays import Floats
from mnar_kernels.interruption import checkpoint


@dataclass(frozen=True)
class Factors:
    """Θ = intercepts + scores · loadings, where the loadings are √D Vᵀ of Θ's SVD.

    At the minimum, each row's scores minimise its loss + penalty × ‖scores‖²/2. That is how
    a new row is placed without a refit.
    """

    intercepts: Floats  # (p,)
    loadings: Floats  # (rank, p)
    penalty: float


@dataclass(frozen=True)
class Minimum:
    theta: Floats  # (n, p)
    factors: Factors
    converged: bool
    n_iter: int


def principal_axes(matrix: Floats) -> tuple[Floats, Floats]:
    """Singular values, largest first, and the right singular vectors as rows."""
    checkpoint()
    if len(matrix) < matrix.shape[1]:
        return np.linalg.svd(matrix, full_matrices=False)[1:]
    squares, vectors = np.linalg.eigh(matrix.T @ matrix)  # far quicker for a tall table
    return np.sqrt(np.maximum(squares[::-1], 0.0)), vectors.T[::-1]


def shrink(matrix: Floats, penalty: float, center: bool) -> tuple[Floats, Factors]:
    """The proximal step: soft-threshold the singular values."""
    intercepts = matrix.mean(axis=0) if center else np.zeros(matrix.shape[1])
    centred = matrix - intercepts
    values, axes = principal_axes(centred)
    axes, values = axes[values > penalty], values[values > penalty]
    theta = centred @ (axes.T * (1 - penalty / values)) @ axes + intercepts
    return theta, Factors(intercepts, np.sqrt(values - penalty)[:, None] * axes, penalty)


def minimise(
    descend: Callable[[Floats], Floats],
    start: Floats,
    penalty: float,
    *,
    center: bool,
    tol: float,
    max_iter: int,
    accelerate: bool = True,
    settled: Callable[[], bool] = lambda: True,
) -> Minimum:
    """FISTA, or ISTA without `accelerate`.

    `descend(Θ)` is Θ minus the loss's gradient, whose Lipschitz constant is at most 1. `settled`
    says whether anything else that `descend` fits has stopped moving.
    """
    theta, ahead, kappa, n_iter, converged = start, start, 1.0, 0, False
    while not converged and n_iter < max(max_iter, 1):
        previous, (theta, factors) = theta, shrink(descend(ahead), penalty, center)
        step, pull = theta - previous, theta - ahead
        size = np.linalg.norm(factors.loadings @ factors.loadings.T) + factors.penalty
        converged = bool(np.linalg.norm(pull) <= tol * size) and settled()
        # Momentum starts afresh whenever it points uphill (O'Donoghue and Candès).
        if not accelerate or np.vdot(pull, step) < 0:
            kappa = 1.0
        kappa, last = (1 + np.sqrt(1 + 4 * kappa**2)) / 2, kappa
        ahead, n_iter = theta + (last - 1) / kappa * step, n_iter + 1
    return Minimum(theta, factors, converged, n_iter)
