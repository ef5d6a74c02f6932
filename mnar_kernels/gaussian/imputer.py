"""The default imputer."""

import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from mnar_kernels import arrays
from mnar_kernels.arrays import Columns, Floats, Seed
from mnar_kernels.gaussian.conditioning import Conditional, Gaussian, condition
from mnar_kernels.gaussian.drawing import draw
from mnar_kernels.gaussian.fitting import GaussianFit, fit_gaussian, free_slopes, refit
from mnar_kernels.gaussian.information import slope_covariance
from mnar_kernels.gaussian.mechanism_table import Shift, mechanism_table
from mnar_kernels.gaussian.mechanisms import MechanismCheck, Verdict, implausibility
from mnar_kernels.gaussian.patterns import Rows
from mnar_kernels.gaussian.variance_inflation import SAMPLE_ROWS, VarianceInflation
from mnar_kernels.imputer import Imputer, Ranges
from mnar_kernels.notes import Note, not_converged

# In standard errors. A draw's parameters are meant to be about one away from the estimate.
DRAW_TOLERANCE = 0.2
# With this many values of every column for each column, a regression cannot overfit by much.
AMPLE_VALUES = 12


class GaussianImputer(Imputer):
    """Fills gaps with their conditional means under a tilted Gaussian.

    Parameters
    ----------
    mnar : columns whose own value may be why they are missing.
    check : test each of those against other explanations, and fall back to MAR where it fails.
    shifts : known shifts of a column's missing values from their MAR expectation, in SDs of its
        observed values. Such a column is neither checked nor estimated.
    groups : sets of 0/1 columns that are one category's indicators; `sample` sets at most one.
    log, bounds : see `Imputer`.
    random_state : seeds `sample`. Fitting and filling are deterministic.

    Attributes
    ----------
    mechanisms_ : a row for each incomplete or declared column: what was used, the shift, and why.
    """

    def __init__(
        self,
        mnar: Columns = (),
        check: bool = True,
        *,
        shifts: Mapping[Hashable, float] | None = None,
        groups: Iterable[Columns] = (),
        log: Columns = (),
        bounds: Ranges = None,
        random_state: Seed = None,
    ) -> None:
        self.mnar = mnar
        self.check = check
        self.shifts = shifts
        self.groups = groups
        self.log = log
        self.bounds = bounds
        self.random_state = random_state

    def interval(self, X: Any, level: float = 0.9) -> tuple[Floats, Floats]:
        """Prediction intervals, with the shifts' uncertainty. An observed cell is both its ends."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, not {level}.")
        matrix = arrays.as_matrix(self, X)
        Z = self.margins_.scaling.encode(matrix)
        given = self._condition(Z)
        mean, spread = self._with_fallback(Z, given.means() + self.shifts_, given.variances())
        filled = self._complete(matrix, mean, spread)
        variance = np.maximum(self.doubt_.variances(given), spread)
        lower, upper, z = filled.copy(), filled.copy(), stats.norm.ppf(0.5 + level / 2)
        for k, j in enumerate(self.margins_.scaling.active):
            gaps = np.flatnonzero(given.rows.missing[:, k])
            normal = k, mean[gaps, k], np.sqrt(variance[gaps, k])
            lower[gaps, j] = np.minimum(self.margins_.quantile(*normal, -z), filled[gaps, j])
            upper[gaps, j] = np.maximum(self.margins_.quantile(*normal, z), filled[gaps, j])
        return lower, upper

    def sample(self, X: Any, n_draws: int, random_state: Seed = None) -> Floats:
        """(n_draws, n, p) multiple imputations, each from a refit on reweighted training rows.

        For valid inference about an outcome, fit and sample with the outcome as a column of X.
        The weights are the Bayesian bootstrap's, so that no rare level drops out of a refit.
        """
        draws, notes = self.sample_with_notes(X, n_draws, random_state)
        for note in notes:
            warnings.warn(note, ConvergenceWarning, stacklevel=2)
        return draws

    def sample_with_notes(
        self, X: Any, n_draws: int, random_state: Seed = None
    ) -> tuple[Floats, list[Note]]:
        """As `sample`, with a note in place of the warning where some refit did not converge."""
        matrix = arrays.as_matrix(self, X)
        if not hasattr(self, "_training"):
            raise ValueError("This imputer holds no patients to resample. Fit it again first.")
        rng = np.random.default_rng(self.random_state if random_state is None else random_state)
        (training, prior), draws = self._training, np.empty((n_draws, *matrix.shape))
        converged = True
        for table in draws:
            model = self.gaussian_
            if training.size:
                weights = rng.dirichlet(np.ones(len(training))) * len(training)
                fit = refit(Rows.summarising(training, weights), model, prior, DRAW_TOLERANCE)
                model, converged = fit.model, converged and fit.converged
            for block, out in zip(arrays.blocks(matrix), arrays.blocks(table), strict=True):
                out[:] = self._draw(block, model, rng)
        note = not_converged("The refit behind some draws", "Pooled intervals may be too narrow.")
        return draws, [] if converged else [note]

    def forget_rows(self) -> Self:
        """Drop the training rows, which only `sample` needs."""
        self.__dict__.pop("_training", None)
        return self

    def _draw(self, matrix: Floats, model: Gaussian, rng: np.random.Generator) -> Floats:
        scaling = self.margins_.scaling
        rows, table = Rows.of(scaling.encode(matrix)), scaling.with_constants(matrix)
        drawn = draw(model, rows, self.margins_, self.shifts_, self._categories(), rng)
        table[:, scaling.active] = np.where(rows.missing, drawn, table[:, scaling.active])
        return self._reconciled(table, matrix)

    def accepted(self, X: Any, y: Any = None) -> list[Any]:
        """The declared columns that pass the check, at a fraction of the cost of `fit`."""
        Z = self._prepare(X)
        verdicts = self._verdicts(Z, y, self._estimated()) if self.check else {}
        passed = [k for k in self._estimated() if k not in verdicts or not verdicts[k].objection]
        return [arrays.labels(self)[j] for j in self.margins_.scaling.active[passed]]

    def _fit(self, Z: Floats, y: Any) -> None:
        missing, active = np.isnan(Z), self.margins_.scaling.active
        fixed = arrays.by_position(self, self.shifts)
        self.shifts_ = np.array([fixed.get(j, 0.0) for j in active.tolist()], dtype=float)
        incomplete = np.flatnonzero(missing.any(axis=0)).tolist()
        measured = [k for k in incomplete if not self.margins_.two_valued[k]]
        judged = sorted({*measured, *self._estimated()} & {*incomplete})
        verdicts = self._verdicts(Z, y, judged) if self.check else {}
        rows = Rows.summarising(Z)
        fit, shifts = self._fit_slopes(Z, rows, fit_gaussian(rows, self.relations_), verdicts)
        self.converged_, self.n_iter_ = fit.converged, max(fit.n_iter, 1)
        self.notes_ += fit.notes
        refused = {k: verdicts[k] for k in self._estimated() if k in verdicts and k not in shifts}
        self.doubt_ = VarianceInflation.of(fit, Z, shifts, refused, self.slope_covariance_)
        self.mechanisms_ = mechanism_table(
            arrays.labels(self),
            self._shares_missing,
            {*arrays.positions(self, self.mnar), *fixed},
            {int(active[k]): verdict for k, verdict in verdicts.items()},
            {int(active[k]): shift for k, shift in shifts.items()}
            | {j: Shift(fixed[j], None) for j in active[incomplete].tolist() if j in fixed},
        )
        self._training = Z, fit.prior

    def _fit_slopes(
        self, Z: Floats, rows: Rows, mar: GaussianFit, verdicts: dict[int, Verdict]
    ) -> tuple[GaussianFit, dict[int, Shift]]:
        """Fit the accepted columns together. The guard applies again, and amends verdicts."""
        for _ in range(len(self._estimated()) + 1):  # each round but the last refuses a column
            tilted = [
                k for k in self._estimated() if k not in verdicts or not verdicts[k].objection
            ]
            fit = free_slopes(rows, mar, tilted)
            self.gaussian_, self.slope_covariance_ = fit.model, slope_covariance(fit.model, Z)
            shifts, refused = {}, False
            sample = Z[arrays.spread_rows(len(Z), SAMPLE_ROWS)] if fit.model.tilted.size else Z[:0]
            given = self._condition(sample)
            means, variances = given.means(), given.variances()
            for a, k in enumerate(fit.model.tilted.tolist()):
                gaps = given.rows.missing[:, k]
                noise = variances[gaps, k].mean() if gaps.any() else 1 / given.precision[k, k]
                size, error = (
                    noise * fit.model.slopes[a],
                    noise * self.slope_covariance_[a, a] ** 0.5,
                )
                shifts[k] = Shift(float(size), float(error))
                limits = self.margins_.working_limits(k)
                if self.check and (
                    objection := implausibility(size, error, means[gaps, k], limits)
                ):
                    verdicts[k] = Verdict(objection, verdicts[k].evidence, verdicts[k].driver)
                    refused = True
            if not refused:
                break
        return fit, shifts

    def _verdicts(self, Z: Floats, y: Any, columns: list[int]) -> dict[int, Verdict]:
        if not columns:
            return {}
        derived = {relation.column for relation in self.relations_}
        declared = {*self._working(self.mnar), *self._working(self.shifts)}
        check = MechanismCheck(Z, _outcome(y, len(Z)), self._working_names(), declared, derived)
        verdicts = {k: check.verdict(k, self.margins_.working_limits(k)) for k in columns}
        if not check.converged:
            self.notes_.append(not_converged("A fit within the check of self-masking"))
        return verdicts

    def _estimated(self) -> list[int]:
        """Working positions of the declared columns whose shift is not given."""
        return sorted({*self._working(self.mnar)} - {*self._working(self.shifts)})

    def _needs_second_opinion(self, Z: Floats) -> bool:
        sample = Z[arrays.spread_rows(len(Z), SAMPLE_ROWS)]
        return bool(np.sum(~np.isnan(sample), axis=0).min() < AMPLE_VALUES * Z.shape[1])

    def _vouched_for(self) -> list[int]:
        return [*self.gaussian_.tilted.tolist(), *np.flatnonzero(self.shifts_).tolist()]

    def _categories(self) -> list[list[int]]:
        groups = [group for columns in self.groups if (group := self._working(columns))]
        grouped = {k for group in groups for k in group}
        alone = np.flatnonzero(self.margins_.two_valued).tolist()
        return groups + [[k] for k in alone if k not in grouped]

    def _condition(self, Z: Floats) -> Conditional:
        return condition(self.gaussian_, Rows.of(Z))

    def _predict(self, Z: Floats) -> tuple[Floats, Floats]:
        given = self._condition(Z)
        return given.means() + self.shifts_, given.variances()


def _outcome(y: Any, n: int) -> Floats | None:
    """The outcome as one standardised column, or None where it tells nothing."""
    if y is None:
        return None
    series = pd.Series(np.ravel(np.asarray(y)) if np.ndim(y) != 2 else np.asarray(y)[:, 0])
    if len(series) != n:
        raise ValueError(f"X has {n} rows, but y has {len(series)}.")
    try:
        values = series.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        values = np.where(series.isna(), np.nan, series == series.mode()[0])
    if not np.fmax.reduce(values) > np.fmin.reduce(values):
        return None
    return (values - np.nanmean(values)) / np.nanstd(values)
