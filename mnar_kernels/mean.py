"""The baseline: every gap takes its column's observed mean."""

from typing import Any

import numpy as np

from mnar_kernels.arrays import Floats
from mnar_kernels.imputer import Imputer, Ranges


class MeanImputer(Imputer):
    log = ()

    def __init__(self, *, bounds: Ranges = None) -> None:
        self.bounds = bounds

    def _fit(self, Z: Floats, y: Any) -> None:
        self.converged_, self.n_iter_ = True, 1

    def _predict(self, Z: Floats) -> tuple[Floats, Floats]:
        return np.zeros(Z.shape), np.zeros(Z.shape)  # the working scale is centred
