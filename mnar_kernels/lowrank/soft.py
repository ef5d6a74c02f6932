"""softImpute: minimises ½‖observed residual‖² + penalty × nuclear norm. It assumes MAR."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mnar_kernels import arrays
from mnar_kernels.arrays import Columns, Floats, Mask, Seed
from mnar_kernels.imputer import Ranges
from mnar_kernels.lowrank import tuning
from mnar_kernels.lowrank.base import LowRankImputer, check_positive
from mnar_kernels.lowrank.placing import place_gaussian
from mnar_kernels.lowrank.proximal import Minimum, minimise


class SoftImputer(LowRankImputer):
    """`penalty` is in the units of the matrix that is fitted; None cross-validates it.

    "ista" is softImpute's iteration, and "fista" adds momentum. `center` fits a free intercept
    for each column, and `scale` divides each by its observed SD.
    """

    def __init__(
        self,
        penalty: float | None = None,
        solver: str = "fista",
        center: bool = True,
        scale: bool = True,
        *,
        tol: float = 1e-9,
        max_iter: int = 20_000,
        log: Columns = (),
        bounds: Ranges = None,
        random_state: Seed = 0,
    ) -> None:
        self.penalty = penalty
        self.solver = solver
        self.center = center
        self.scale = scale
        self.tol = tol
        self.max_iter = max_iter
        self.log = log
        self.bounds = bounds
        self.random_state = random_state

    def _fit(self, Z: Floats, y: Any) -> None:
        arrays.one_of("solver", self.solver, "fista", "ista")
        check_positive("penalty", self.penalty, or_zero=True)
        tuned = self.penalty is None
        self.penalty_ = self.penalty or (
            soft_penalty(Z, self.center, self.random_state) if tuned else 0.0
        )
        accelerate = self.solver == "fista"
        self._adopt(
            Z, soft_impute(Z, self.penalty_, self.center, self.tol, self.max_iter, accelerate)
        )

    def _signal(self, Z: Floats) -> Floats:
        return place_gaussian(self.factors_, Z)


def soft_impute(
    Z: Floats,
    penalty: float,
    center: bool,
    tol: float = tuning.TOLERANCE,
    max_iter: int = tuning.MAX_ITER,
    accelerate: bool = True,
    start: Floats | None = None,
) -> Minimum:
    missing = np.isnan(Z)
    return minimise(
        lambda theta: np.where(missing, theta, Z),
        np.tile(tuning.column_means(Z) * center, (len(Z), 1)) if start is None else start,
        penalty,
        center=center,
        tol=tol,
        max_iter=max_iter,
        accelerate=accelerate,
    )


def soft_penalty(Z: Floats, center: bool, seed: Seed) -> float:
    def path(table: Floats, _: Mask, penalties: Floats) -> Iterator[Floats]:
        return tuning.warm_started(
            lambda penalty, start: soft_impute(table, penalty, center, start=start), penalties
        )

    return tuning.tuned_penalty(Z, center, path, seed)
