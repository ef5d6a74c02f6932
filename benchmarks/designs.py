"""The papers' simulated data. The tests use small runs of the same designs."""

from collections.abc import Callable
from typing import NamedTuple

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


class Simulated(NamedTuple):
    """`truth` is centred on zero; `X` is moved by `offsets`, as real columns are."""

    X: Floats
    truth: Floats
    offsets: Floats
    loadings: Floats

    def error(self, filled: Floats) -> float:
        """Equation (12) of the low-rank paper, with the offsets taken out of its denominator."""
        gaps = np.isnan(self.X)
        wrong = (filled - self.offsets - self.truth)[gaps]
        return float(np.sum(wrong**2) / np.sum(self.truth[gaps] ** 2))


def factor_design(
    seed: int,
    n: int,
    p: int,
    rank: int,
    noise_variance: float,
    chance: Callable[[Floats], Floats],
    *,
    loadings: Floats | None = None,
    signal: Floats | None = None,
    moved: bool = True,
) -> Simulated:
    """Normal scores times loadings, plus noise. `chance` is of a gap in the first columns."""
    rng = np.random.default_rng(seed)
    loadings = rng.standard_normal((rank, p)) if loadings is None else loadings
    signal = rng.standard_normal((n, rank)) @ loadings if signal is None else signal
    truth = signal + np.sqrt(noise_variance) * rng.standard_normal((n, p))
    offsets = rng.uniform(50, 150, p) * moved
    X, chances = truth + offsets, chance(truth)
    X[:, : chances.shape[1]][rng.random(chances.shape) < chances] = np.nan
    return Simulated(X, truth, offsets, loadings)


def self_masking(columns: int, slope: float = 3.0, at: float = 0.0) -> Callable[[Floats], Floats]:
    return lambda truth: expit(slope * (truth[:, :columns] - at))


def low_rank_design(seed: int, noise_variance: float = 0.5, moved: bool = True) -> Simulated:
    """Section 4.3 of the low-rank paper."""
    return factor_design(seed, 100, 20, 4, noise_variance, self_masking(10), moved=moved)


def ppca_design(seed: int, noise_sd: float = 0.1, rank: int = 2, at: float = 0.0) -> Simulated:
    """Section 4.1 of the PPCA paper, which keeps one set of loadings for all its runs."""
    loadings = np.random.default_rng(2020).standard_normal((rank, 10))
    return factor_design(
        seed, 1000, 10, rank, noise_sd**2, self_masking(7, at=at), loadings=loadings
    )


def rv_coefficient(a: Floats, b: Floats) -> float:
    """Of two loading matrices: 1 where they differ by a rotation and a scale."""
    A, B = a.T @ a, b.T @ b
    return float(np.vdot(A, B) / np.linalg.norm(A) / np.linalg.norm(B))
