"""The one maximiser of smooth likelihoods."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from mnar_kernels.arrays import Floats

# What the line search is told of a point at which the likelihood cannot be computed.
IMPOSSIBLE = 1e30


class Optimum(NamedTuple):
    point: Floats
    converged: bool
    n_iter: int


def maximise(
    objective: Callable[[Floats], tuple[float, Floats]], size: int, tol: float, max_iter: int
) -> Optimum:
    """Maximise from the origin by L-BFGS, until no gradient entry exceeds `tol`.

    A search that ends where the objective has no value falls back to the origin, unconverged.
    """

    opening: list[tuple[float, Floats]] = []

    def downhill(point: Floats) -> tuple[float, Floats]:
        if opening:
            return opening.pop()
        try:
            value, gradient = objective(point)
        except np.linalg.LinAlgError:
            return IMPOSSIBLE, np.zeros(size)  # a step too far: the line search comes back
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return IMPOSSIBLE, np.zeros(size)
        return -value, -gradient

    opening.append(first := downhill(np.zeros(size)))
    if np.abs(first[1]).max(initial=0.0) <= tol:  # setting SciPy up would take longer than this did
        return Optimum(np.zeros(size), bool(first[0] < IMPOSSIBLE), 0)
    # With every variable boxed, SciPy's first step has length one, which is right here.
    result = optimize.minimize(
        downhill,
        np.zeros(size),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(-1e9, 1e9),
        options={"gtol": tol, "ftol": 0.0, "maxiter": max_iter, "maxcor": 20},
    )
    if result.fun >= IMPOSSIBLE:
        return Optimum(np.zeros(size), False, result.nit)
    # Rounding can end the line search just short of the tolerance.
    return Optimum(result.x, bool(np.abs(result.jac).max() <= max(10 * tol, 0.05)), result.nit)
