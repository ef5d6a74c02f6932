"""EM for probabilistic PCA under MAR."""

from typing import Any

import numpy as np

from mnar_kernels.arrays import Columns, Floats, Seed
from mnar_kernels.gaussian.conditioning import Gaussian, condition
from mnar_kernels.gaussian.coordinates import Prior
from mnar_kernels.gaussian.fitting import em_step
from mnar_kernels.gaussian.patterns import Rows
from mnar_kernels.imputer import Ranges
from mnar_kernels.lowrank.pca import chosen_rank, iterative_pca
from mnar_kernels.ppca.base import PPCABase, principal_model


class PPCAImputer(PPCABase):
    """The E-step is the Gaussian's, and the M-step is Tipping and Bishop's closed form.

    `rank=None` cross-validates it. `tol` is the gain in log-likelihood at which EM stops.
    """

    def __init__(
        self,
        rank: int | None = None,
        *,
        scale: bool = True,
        tol: float = 1e-4,
        max_iter: int = 2000,
        log: Columns = (),
        bounds: Ranges = None,
        random_state: Seed = 0,
    ) -> None:
        self.rank = rank
        self.scale = scale
        self.tol = tol
        self.max_iter = max_iter
        self.log = log
        self.bounds = bounds
        self.random_state = random_state

    def _fit(self, Z: Floats, y: Any) -> None:
        rank, p = chosen_rank(Z, self.rank, False, self.random_state, self.notes_), Z.shape[1]
        rows, prior = Rows.summarising(Z), Prior(0.0, np.zeros((p, p)))
        start = iterative_pca(Z, rank)[0].factors
        signal = start.loadings.T @ start.loadings
        noise = max(start.penalty, 1e-6 * signal.diagonal().max(initial=1e-6))
        model, reached = Gaussian.plain(start.intercepts, signal + noise * np.eye(p)), -np.inf
        self.n_iter_, self.converged_ = 0, False
        while not self.converged_ and self.n_iter_ < self.max_iter:
            given = condition(model, rows)
            before, reached = reached, given.log_likelihood
            expected = em_step(given, prior)
            model = principal_model(expected.mean, expected.covariance, rank, None)[0]
            self.n_iter_, self.converged_ = self.n_iter_ + 1, reached - before < self.tol
        self._adopt(model, rank, None)
