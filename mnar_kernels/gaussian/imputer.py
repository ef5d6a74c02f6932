"""The default imputer."""

from typing import Any

from mnar_kernels.arrays import Columns, Floats
from mnar_kernels.gaussian.conditioning import condition
from mnar_kernels.gaussian.fitting import fit_gaussian, free_slopes
from mnar_kernels.gaussian.patterns import Rows
from mnar_kernels.imputer import Imputer, Ranges


class GaussianImputer(Imputer):
    """Fills gaps with their conditional means under a tilted Gaussian."""

    def __init__(self, mnar: Columns = (), *, log: Columns = (), bounds: Ranges = None) -> None:
        self.mnar = mnar
        self.log = log
        self.bounds = bounds

    def _fit(self, Z: Floats, y: Any) -> None:
        rows = Rows.summarising(Z)
        fit = free_slopes(rows, fit_gaussian(rows, self.relations_), self._working(self.mnar))
        self.gaussian_, self.converged_, self.n_iter_ = fit.model, fit.converged, fit.n_iter
        self.notes_ += fit.notes

    def _predict(self, Z: Floats) -> tuple[Floats, Floats]:
        given = condition(self.gaussian_, Rows.of(Z))
        return given.means(), given.variances()
