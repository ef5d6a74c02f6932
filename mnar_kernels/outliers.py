"""Outliers by observed likelihood.

A row's squared Mahalanobis distance over its k observed cells is χ²ₖ, so its tail probability is
comparable between rows with different gaps, as the raw log-likelihood is not.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special, stats
from sklearn.base import BaseEstimator, OutlierMixin
from sklearn.utils import Tags

from mnar_kernels import arrays
from mnar_kernels.arrays import Floats, Ints
from mnar_kernels.gaussian.conditioning import Conditional, condition
from mnar_kernels.gaussian.fitting import GaussianFit, fit_gaussian
from mnar_kernels.gaussian.patterns import Rows
from mnar_kernels.normalising import Normaliser
from mnar_kernels.notes import not_converged
from mnar_kernels.relations import find_relations
from mnar_kernels.samples import FOR_TAILS, sample_of
from mnar_kernels.scaling import Scaling

# With fewer distinct values a column is a score or a category, and a rare one is no error.
MIN_DISTINCT = 15
# Rows this unlikely stay out of the second fit, so that errors cannot hide each other.
TRIM_PROBABILITY = 1e-4
# In standard errors; ranks settle long before the estimates do.
TOLERANCE = 0.5
# Columns with less of their variance than this unexplained are normalised together.
LINKED = 0.1
MAX_LINKED = 12


class Outliers(NamedTuple):
    log_likelihood: Floats  # of the observed cells, on the normalised scale
    log_p_value: Floats
    suspect: Ints  # the cell least expected given the rest of its row; -1 where none is observed


class LikelihoodOutlierDetector(OutlierMixin, BaseEstimator):
    """Flags rows whose tail probability is below `alpha / n`, for n training rows.

    Only many-valued columns take part (`columns_`), each normalised by Yeo-Johnson. The cut
    (`offset_`, a log probability) is stored, so a row's verdict does not depend on its batch.
    """

    def __init__(self, alpha: float = 0.01) -> None:
        self.alpha = alpha

    def fit(self, X: Any, y: Any = None) -> Self:
        matrix = arrays.as_matrix(self, X, fitting=True)
        self.among(len(matrix))
        matrix = sample_of(matrix, FOR_TAILS)
        self.columns_ = _many_valued(matrix)
        measured = matrix[:, self.columns_]
        self.normaliser_ = Normaliser.fit(measured)
        fit = self._fit_gaussian(measured)
        given = condition(fit.model, self._rows(measured), sums_only=True)
        usual = measured[_log_p_values(given) > np.log(TRIM_PROBABILITY)]
        if np.all(np.sum(~np.isnan(usual), axis=0) >= MIN_DISTINCT):
            unexplained = 1 / (given.precision.diagonal() * fit.model.covariance.diagonal())
            linked = np.argsort(unexplained)[: min(np.sum(unexplained < LINKED), MAX_LINKED)]
            if len(linked) > 1:
                self.normaliser_ = self.normaliser_.jointly(usual, self.scaling_.active[linked])
            fit = self._fit_gaussian(usual)
        self.gaussian_, self.notes_ = fit.model, fit.notes
        self.converged_, self.n_iter_ = fit.converged, max(fit.n_iter, 1)
        if not fit.converged:
            self.notes_.append(not_converged("The outlier model", "Its flags are approximate."))
        return self

    def among(self, n: int) -> Self:
        """With the cut for a table of n rows, of which the training rows may be a sample."""
        self.offset_ = float(np.log(self.alpha / n))
        return self

    def explain(self, X: Any) -> Outliers:
        parts = [self._explain(given) for given in self._conditions(X)]
        return Outliers(*map(np.concatenate, zip(*parts, strict=True)))

    def _explain(self, given: Conditional) -> Outliers:
        suspect = np.full(len(given.residual), -1)
        known = ~given.rows.missing.all(axis=1)
        if known.any():
            suspect[known] = self.columns_[self.scaling_.active][_surprise(given)[known].argmax(1)]
        return Outliers(given.log_densities(), _log_p_values(given), suspect)

    def score_samples(self, X: Any) -> Floats:
        """The log tail probability: the lower, the more abnormal."""
        return np.concatenate([_log_p_values(given) for given in self._conditions(X)])

    def decision_function(self, X: Any) -> Floats:
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> Ints:
        """-1 for an outlier and 1 for any other row."""
        return np.where(self.decision_function(X) < 0, -1, 1)

    def _fit_gaussian(self, measured: Floats) -> GaussianFit:
        normalised = self.normaliser_(measured)
        self.scaling_ = Scaling.fit(normalised)
        return fit_gaussian(Rows.summarising(self.scaling_.encode(normalised)), tol=TOLERANCE)

    def _rows(self, measured: Floats) -> Rows:
        return Rows.of(self.scaling_.encode(self.normaliser_(measured)))

    def _conditions(self, X: Any) -> Iterator[Conditional]:
        for block in arrays.blocks(arrays.as_matrix(self, X)):
            rows = self._rows(block[:, self.columns_])
            yield condition(self.gaussian_, rows)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _many_valued(matrix: Floats) -> Ints:
    """Columns with many values, none of them most of the column, that follow from no others."""
    chosen = []
    for j in range(matrix.shape[1]):
        counts = np.unique(matrix[:, j][~np.isnan(matrix[:, j])], return_counts=True)[1]
        if len(counts) >= MIN_DISTINCT and counts.max() <= counts.sum() / 2:
            chosen.append(j)
    columns = np.array(chosen, dtype=np.intp)
    scaling = Scaling.fit(matrix[:, columns])
    derived = [r.column for r in find_relations(scaling.encode(matrix[:, columns]))]
    return np.delete(columns[scaling.active], derived)


def _log_p_values(given: Conditional) -> Floats:
    """The χ² tail on the log scale, by its asymptotic series where the tail underflows."""
    distance = np.maximum(given.distances(), 0.0)
    freedom = np.sum(~given.rows.missing, axis=1)
    tail = np.where(freedom > 0, stats.chi2.sf(distance, np.maximum(freedom, 1)), 1.0)
    far = tail < 1e-290
    log_tail: Floats = np.log(np.where(far, 1.0, tail))
    a, x = freedom[far] / 2, distance[far] / 2
    log_tail[far] = a * np.log(x) - x - special.gammaln(a) - np.log(x - a + 1)
    return log_tail


def _surprise(given: Conditional) -> Floats:
    """Each observed cell's squared residual given the rest of its row, over its variance."""
    K = given.precision
    certainty = np.tile(K.diagonal(), (len(given.residual), 1))
    for batch, block in given.by_batch():
        reach = K[batch.cells]
        certainty[batch.rows] -= np.einsum("gkp,gkp->gp", reach, block @ reach)[batch.pattern]
    surprise = (given.residual @ K) ** 2 / np.maximum(certainty, 1e-12)
    return np.where(given.rows.missing, -1.0, surprise)
