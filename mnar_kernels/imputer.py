"""What every imputer does round its method: validation, scaling, ranges and exact relations."""

import warnings
from collections.abc import Hashable, Mapping
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags

from mnar_kernels import arrays
from mnar_kernels.arrays import Columns, Floats
from mnar_kernels.margins import Margins
from mnar_kernels.notes import NOT_CONVERGED, Note
from mnar_kernels.relations import reconcile, relations_in_units
from mnar_kernels.scaling import Scaling

Ranges = Mapping[Hashable, tuple[float | None, float | None]] | None


class Imputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """A method sees only the columns that vary, on the working scale.

    Every imputer takes `log`, the columns to model by their logarithm, and `bounds`, a
    (lower, upper) by column. Where no bound is given, a column without negative values stays
    non-negative, and one with an evident floor or ceiling stays inside it. An empty column stays
    empty, and a constant column's gaps take the constant. `notes_` lists every such rescue.
    """

    log: Columns
    bounds: Ranges
    converged_: bool
    n_iter_: int

    def fit(self, X: Any, y: Any = None) -> Self:
        self._fit(self._prepare(X), y)
        if not self.converged_:
            message = f"{type(self).__name__} had not converged after {self.n_iter_} iterations."
            self.notes_.append(Note(message, NOT_CONVERGED, "warning"))
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self

    def transform(self, X: Any) -> Floats:
        """Fill the gaps of any rows. A row's answer does not depend on the other rows."""
        blocks = arrays.blocks(arrays.as_matrix(self, X))
        encode = self.margins_.scaling.encode
        return np.concatenate([self._complete(b, *self._predict(encode(b))) for b in blocks])

    def _prepare(self, X: Any) -> Floats:
        """Learn what every method needs, and return the working table."""
        matrix = arrays.as_matrix(self, X, fitting=True)
        scaling = Scaling.fit(
            matrix,
            arrays.positions(self, self.log),
            center=getattr(self, "center", True),
            scale=getattr(self, "scale", True),
        )
        self.margins_ = Margins.fit(matrix, scaling, arrays.by_position(self, self.bounds))
        Z = scaling.encode(matrix)
        self._shares_missing = np.isnan(matrix).mean(axis=0)
        self.relations_ = relations_in_units(Z)
        self.notes_ = scaling.notes(arrays.names(self))
        self.notes_ += [relation.note(self._working_names()) for relation in self.relations_]
        return Z

    def _fit(self, Z: Floats, y: Any) -> None:
        """Learn from the working table; set `converged_` and `n_iter_`."""
        raise NotImplementedError

    def _predict(self, Z: Floats) -> tuple[Floats, Floats]:
        """Mean and variance of each gap on the working scale, both shaped like Z."""
        raise NotImplementedError

    def _complete(self, matrix: Floats, mean: Floats, variance: Floats) -> Floats:
        filled = self.margins_.scaling.with_constants(matrix)
        for k, j in enumerate(self.margins_.scaling.active):
            gaps = np.flatnonzero(np.isnan(matrix[:, j]))
            sd = np.sqrt(np.maximum(variance[gaps, k], 1e-18))
            filled[gaps, j] = self.margins_.mean(k, mean[gaps, k], sd)
        return self._reconciled(filled, matrix)

    def _reconciled(self, filled: Floats, matrix: Floats) -> Floats:
        scaling = self.margins_.scaling
        linear = [
            relation.in_units(scaling.active, scaling.centre, scaling.scale)
            for relation in self.relations_
            if not np.isin(relation.members, scaling.logged).any()
        ]
        limits = np.zeros((2, matrix.shape[1]))
        limits[:, scaling.active] = self.margins_.limits
        reconcile(filled, np.isnan(matrix), linear, limits, np.zeros(matrix.shape[1], dtype=bool))
        return filled

    def _working_names(self) -> list[str]:
        names = arrays.names(self)
        return [names[j] for j in self.margins_.scaling.active]

    def _working(self, columns: Columns | None) -> list[int]:
        """Working positions of the user's columns."""
        return self.margins_.scaling.among_active(arrays.positions(self, columns))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
