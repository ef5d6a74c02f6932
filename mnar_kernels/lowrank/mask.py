"""Mask concatenation: one low-rank matrix is fitted to the table and its mask, [Y | Ω].

The mechanism is then learnt implicitly. The mask's cells have squared loss (equation 10), or
Bernoulli loss, -Ωθ + log(1 + exp θ) (equation 11).
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit

from mnar_kernels import arrays
from mnar_kernels.arrays import Columns, Floats, Ints, Mask, Seed
from mnar_kernels.imputer import Ranges
from mnar_kernels.lowrank import tuning
from mnar_kernels.lowrank.base import (
    LowRankImputer,
    check_positive,
    incomplete,
    mask_columns,
    mask_weight,
)
from mnar_kernels.lowrank.placing import place, place_gaussian
from mnar_kernels.lowrank.proximal import Minimum, minimise
from mnar_kernels.lowrank.soft import soft_impute


class MaskImputer(LowRankImputer):
    """Arguments are as for `SoftImputer`."""

    def __init__(
        self,
        family: str = "gaussian",
        penalty: float | None = None,
        *,
        center: bool = True,
        scale: bool = True,
        tol: float = 1e-7,
        max_iter: int = 20_000,
        log: Columns = (),
        bounds: Ranges = None,
        random_state: Seed = 0,
    ) -> None:
        self.family = family
        self.penalty = penalty
        self.center = center
        self.scale = scale
        self.tol = tol
        self.max_iter = max_iter
        self.log = log
        self.bounds = bounds
        self.random_state = random_state

    def _fit(self, Z: Floats, y: Any) -> None:
        arrays.one_of("family", self.family, "gaussian", "bernoulli")
        check_positive("penalty", self.penalty)
        self.mask_ = incomplete(Z), mask_weight(self.scale and self.family == "gaussian")
        self.penalty_ = self.penalty or tuning.tuned_penalty(
            Z, self.center, self._path, self.random_state
        )
        both = mask_columns(Z, *self.mask_)
        self._adopt(Z, self._minimise(both, self.penalty_, None, self.tol, self.max_iter))

    def _path(self, table: Floats, hidden: Mask, penalties: Floats) -> Iterator[Floats]:
        # A cell that is hidden for the test was observed, and its mask must still say so.
        both = mask_columns(np.where(hidden, 0.0, table), *self.mask_)
        both[:, : table.shape[1]] = table
        fit = partial(self._minimise, both, tol=tuning.TOLERANCE, max_iter=tuning.MAX_ITER)
        return tuning.warm_started(fit, penalties)

    def _minimise(
        self, both: Floats, penalty: float, start: Floats | None, tol: float, max_iter: int
    ) -> Minimum:
        if self.family == "gaussian":
            return soft_impute(both, penalty, self.center, tol, max_iter, start=start)
        missing, p = np.isnan(both), both.shape[1] - len(self.mask_[0])

        def descend(theta: Floats) -> Floats:
            target = np.where(missing, theta, both)
            target[:, p:] += theta[:, p:] - expit(theta[:, p:])
            return target

        start = np.zeros(both.shape) if start is None else start
        return minimise(descend, start, penalty, center=self.center, tol=tol, max_iter=max_iter)

    def _taken_as_mnar(self) -> list[int]:
        return list(self.mask_[0])

    def _signal(self, Z: Floats) -> Floats:
        both, p = mask_columns(Z, *self.mask_), Z.shape[1]
        if self.family == "gaussian":
            return place_gaussian(self.factors_, both)[:, :p]

        def loss(rows: Ints, theta: Floats) -> tuple[Floats, Floats, Floats]:
            slope, mask = np.nan_to_num(theta - both[rows]), both[rows, p:]
            value, curvature = slope**2 / 2, 1.0 * ~np.isnan(both[rows])
            chance = expit(theta[:, p:])
            value[:, p:] = np.logaddexp(0, theta[:, p:]) - mask * theta[:, p:]
            slope[:, p:], curvature[:, p:] = chance - mask, chance * (1 - chance)
            return value, slope, curvature

        return place(self.factors_, len(Z), loss)[:, :p]
