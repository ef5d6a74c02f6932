"""The papers' simulated data. The tests use small runs of the same designs."""

import numpy as np
from scipy.special import expit

from mnar_kernels.arrays import Floats, Ints

SAEM_BETA = np.array([-0.2, 0.5, -0.3, 1, 0, -0.6])
SAEM_SPARSE_BETA = np.array([-0.2, 0.5, 0, 1, 0, -0.6])
SAEM_MEANS = np.arange(1.0, 6)
_SAEM_CORRELATION = np.array(
    [
        [1, 0.8, 0, 0, 0],
        [0.8, 1, 0, 0, 0],
        [0, 0, 1, 0.3, 0.6],
        [0, 0, 0.3, 1, 0.7],
        [0, 0, 0.6, 0.7, 1],
    ]
)


def saem_design(
    seed: int,
    n: int = 1000,
    beta: Floats = SAEM_BETA,
    missing: float = 0.1,
    correlated: bool = True,
) -> tuple[Floats, Ints]:
    """Section 6.1 of Jiang, Josse and Lavielle, with a share of cells missing at random."""
    rng = np.random.default_rng(seed)
    correlation = _SAEM_CORRELATION if correlated else np.eye(5)
    X = SAEM_MEANS * (1 + rng.standard_normal((n, 5)) @ np.linalg.cholesky(correlation).T)
    y = (rng.random(n) < expit(beta[0] + X @ beta[1:])).astype(np.intp)
    return np.where(rng.random(X.shape) < missing, np.nan, X), y
