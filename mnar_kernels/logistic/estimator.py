"""The risk model as a scikit-learn classifier."""

import warnings
from collections.abc import Hashable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from mnar_kernels import arrays
from mnar_kernels.arrays import Columns, Floats, Seed
from mnar_kernels.gaussian.patterns import Rows
from mnar_kernels.logistic.exact import Solution, fit_jointly
from mnar_kernels.logistic.likelihood import expect
from mnar_kernels.logistic.saem import Schedule, saem
from mnar_kernels.logistic.separation import separation_note, stable_fit
from mnar_kernels.logistic.shift_spread import shift_covariance
from mnar_kernels.logistic.study import Study
from mnar_kernels.logistic.uncertainty import coefficient_covariance
from mnar_kernels.notes import Note, not_converged
from mnar_kernels.quadrature import logistic_normal
from mnar_kernels.shift.distribution import ShiftDistribution, used_shift

PREDICTION_DRAWS = 1000


class SeparationWarning(UserWarning):
    """Some covariates split the outcome perfectly, so their coefficients were penalised."""


class IncompleteLogisticRegression(ClassifierMixin, BaseEstimator):
    """Logistic regression by maximum likelihood, where the covariates are Gaussian with gaps.

    Parameters
    ----------
    solver : "exact" integrates the gaps out by quadrature; "saem" samples them, by `schedule`.
    mnar : columns that are self-masked. They are taken at their word. To allow for other causes
        too, pass a `GaussianImputer`'s distributions as `shifts` instead.
    covariates : the columns that get a coefficient; by default all. The others still inform
        the gaps.
    was_missing : columns whose being missing is a term of its own.
    shifts : known shifts of a column's missing values from their MAR expectation, in SDs.
        The spread of a `ShiftDistribution` goes into the standard errors and the risks. The
        methods' argument `unshifted` marks the gaps that take no shift, as in `GaussianImputer`.
    log : columns that enter as their logarithm.
    prediction : "integrate" averages the risk over a row's gaps by quadrature. The SAEM paper's
        two rules are "map", which fills in their likeliest values, and "monte-carlo".

    Attributes
    ----------
    coef_, intercept_ : in the data's units; zero for a column without a coefficient.
    missing_coef_ : coefficient of each "was missing" term, by column.
    standard_errors_ : the intercept, each column, then the "was missing" terms.
    log_likelihood_ : of the outcomes and the observed covariates, in the data's units.
    aic_, bic_ : penalised by the number of free coefficients and MNAR slopes.
    separated_ : terms that needed a penalty to stay finite.
    trace_ : with "saem", the coefficients after each iteration, one column a term.
    notes_ : every numerical rescue, as a `Note`.
    """

    def __init__(
        self,
        solver: str = "exact",
        mnar: Columns = (),
        *,
        covariates: Columns | None = None,
        was_missing: Columns = (),
        shifts: Mapping[Hashable, float | ShiftDistribution] | None = None,
        log: Columns = (),
        prediction: str = "integrate",
        schedule: Schedule | None = None,
        random_state: Seed = 0,
    ) -> None:
        self.solver = solver
        self.mnar = mnar
        self.covariates = covariates
        self.was_missing = was_missing
        self.shifts = shifts
        self.log = log
        self.prediction = prediction
        self.schedule = schedule
        self.random_state = random_state

    def fit(self, X: Any, y: Any, *, unshifted: Any = None) -> Self:
        study = self.prepare(X, y, unshifted=unshifted)
        if self.solver == "exact":
            return self.adopt(study, stable_fit(study.start))
        start = fit_jointly(study.start) if study.start.model.tilted.size else study.start
        rng = np.random.default_rng(self.random_state)
        solution, information, sampled, trace = saem(start, self.schedule or Schedule(), rng)
        covariance = coefficient_covariance(solution, information) + self.by_shifts(study, solution)
        self.adopt(study, solution, covariance, sampled - solution.at.log_likelihood)
        self.trace_ = pd.DataFrame(trace @ self._to_units().T, columns=self.terms_)
        return self

    def predict_proba(self, X: Any, *, unshifted: Any = None) -> Floats:
        """Probabilities averaged over what each row's gaps might hold."""
        matrix = arrays.as_matrix(self, X)
        blocks = map(arrays.blocks, (matrix, arrays.cell_mask(unshifted, matrix)))
        event = np.concatenate([self._risks(*block) for block in zip(*blocks, strict=True)])
        return np.column_stack([1 - event, event])

    def _risks(self, matrix: Floats, unshifted: arrays.Mask) -> Floats:
        rows = Rows.of(self.scaling_.encode(matrix))
        shifted = rows.missing & ~unshifted[:, self.scaling_.active]
        expected = expect(self.gaussian_, rows, self.shifts_, self.indicators_, shifted)
        mean, variance, _ = expected.predictor(self.beta_)
        moves = self._deviations(self.scaling_.active) * self.beta_[expected.covariates]
        if (varied := moves.any(axis=0)).any():
            gaps, spread = shifted[:, varied], np.atleast_2d(np.cov(moves[:, varied].T, bias=True))
            variance = variance + np.maximum(np.sum(gaps @ spread * gaps, axis=1), 0.0)
        if self.prediction == "map":
            event = expit(mean)
        elif self.prediction == "monte-carlo":
            # Every row gets the same draws, so that its answer does not depend on its batch.
            draws, sd = (
                np.random.default_rng(0).standard_normal(PREDICTION_DRAWS // 2),
                np.sqrt(variance),
            )
            event = sum(expit(mean + sd * z) for z in (*draws, *-draws)) / PREDICTION_DRAWS
        else:
            event = np.minimum(np.exp(logistic_normal(mean, variance, order=1)[0]), 1.0)
        return event

    def predict(self, X: Any) -> Any:
        likelier = self.predict_proba(X)[:, 1] > 0.5
        return self.classes_[likelier.astype(int)]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each free coefficient, with its Wald interval and test."""
        check_is_fitted(self)
        estimate = np.concatenate([self.intercept_, self.coef_[0], [*self.missing_coef_.values()]])
        estimate, error = estimate[self.free_], self.standard_errors_[self.free_]
        margin = stats.norm.ppf(0.5 + level / 2) * error
        with np.errstate(over="ignore"):
            odds_ratio = np.exp(estimate)
        return pd.DataFrame(
            {
                "term": np.array(self.terms_)[self.free_],
                "estimate": estimate,
                "std_error": error,
                "lower": estimate - margin,
                "upper": estimate + margin,
                "odds_ratio": odds_ratio,
                "p_value": 2 * stats.norm.sf(np.abs(estimate / error)),
            }
        )

    def prepare(self, X: Any, y: Any, *, unshifted: Any = None) -> Study:
        """The first half of `fit`, which selection does once for all its models."""
        arrays.one_of("solver", self.solver, "exact", "saem")
        arrays.one_of("prediction", self.prediction, "integrate", "map", "monte-carlo")
        X, y = validate_data(self, X, y, dtype=np.float64, order="C", ensure_all_finite=False)
        arrays.refuse_infinite(self, X)
        check_classification_targets(y)
        self.classes_, codes, counts = np.unique(y, return_inverse=True, return_counts=True)
        if len(counts) > 2:
            raise ValueError("Only binary classification is supported.")
        if len(counts) < 2:
            raise ValueError(f"The outcome has one class only, in all {len(y)} rows; it needs two.")
        chosen = range(X.shape[1]) if self.covariates is None else self.covariates
        return Study.prepare(
            X,
            codes == 1,
            names=arrays.names(self),
            covariates=arrays.positions(self, chosen),
            mnar=arrays.positions(self, self.mnar),
            was_missing=arrays.positions(self, self.was_missing),
            shifts={j: used_shift(s) for j, s in arrays.by_position(self, self.shifts).items()},
            log=arrays.positions(self, self.log),
            whole=self.solver == "saem",
            unshifted=None if unshifted is None else arrays.cell_mask(unshifted, X),
        )

    def by_shifts(self, study: Study, solution: Solution) -> Floats:
        """What the spread of the `shifts` adds to the working coefficients' covariance."""
        return shift_covariance(solution, self._deviations(study.scaling.active))

    def _deviations(self, active: arrays.Ints) -> Floats:
        """(m, p) equally likely differences from the shifts that are used."""
        given = arrays.by_position(self, self.shifts)
        spread = {j: s for j, s in given.items() if isinstance(s, ShiftDistribution)}
        if any(shift.in_log_odds for shift in spread.values()):
            raise ValueError("A shift in log odds must be converted first, by its `in_sds()`.")
        size = max((len(shift.values) for shift in spread.values()), default=1)
        deviations = np.zeros((size, self.n_features_in_))
        for j, shift in spread.items():
            deviations[:, j] = np.resize(shift.values, size) - shift.used
        return deviations[:, active]

    def adopt(
        self,
        study: Study,
        solution: Solution,
        covariance: Floats | None = None,
        sampling_error: float = 0.0,
    ) -> Self:
        """The second half of `fit`: store a solution, and express it in the data's units."""
        problem = solution.problem
        self.scaling_, self.gaussian_, self.beta_ = study.scaling, solution.model, solution.beta
        self.shifts_, self.indicators_ = problem.shifts, problem.was_missing
        self.converged_, self.n_iter_ = solution.converged, max(solution.n_iter, 1)
        if covariance is None:
            covariance = coefficient_covariance(solution) + self.by_shifts(study, solution)
        self._express(solution.free, covariance)
        self.log_likelihood_ = study.log_likelihood(solution) + sampling_error
        size = int(solution.free.sum()) + len(solution.model.tilted)
        self.aic_ = -2 * self.log_likelihood_ + 2 * size
        self.bic_ = -2 * self.log_likelihood_ + float(np.log(problem.n)) * size
        penalised = self._places()[solution.free & (problem.penalty > 0)]
        self.separated_ = [self.terms_[place] for place in penalised]
        self.notes_ = list(study.notes)
        if note := separation_note(solution, [self.terms_[place] for place in self._places()]):
            self._warn(note, SeparationWarning)
        if not self.converged_:
            self._warn(not_converged("The risk model"), ConvergenceWarning)
        return self

    def _express(self, free: arrays.Mask, covariance: Floats) -> None:
        scaling, places, P = self.scaling_, self._places(), self.n_features_in_
        to_units = self._to_units()
        estimate = to_units @ self.beta_
        self.intercept_, self.coef_ = estimate[:1], estimate[None, 1 : 1 + P]
        self.covariance_ = to_units @ covariance @ to_units.T
        self.standard_errors_ = np.sqrt(np.maximum(self.covariance_.diagonal(), 0.0))
        self.free_ = np.isin(np.arange(len(estimate)), places[free])
        flagged = scaling.active[self.indicators_]
        labels, names = arrays.labels(self), arrays.names(self)
        self.missing_coef_ = {labels[j]: float(estimate[1 + P + i]) for i, j in enumerate(flagged)}
        self.terms_ = ["intercept", *names, *(f"{names[j]} was missing" for j in flagged)]
        for k in scaling.logged:
            j, offset = scaling.active[k], scaling.log_offset[k]
            self.terms_[1 + j] = f"log({names[j]}{f' + {offset:g}' if offset else ''})"

    def _to_units(self) -> Floats:
        """The matrix that takes working coefficients to published ones."""
        scaling, places, p = self.scaling_, self._places(), len(self.scaling_.active)
        matrix = np.zeros((1 + self.n_features_in_ + len(self.indicators_), len(places)))
        matrix[places, np.arange(len(places))] = 1.0
        matrix[:, 1 : 1 + p] /= scaling.scale
        matrix[0, 1 : 1 + p] = -scaling.centre / scaling.scale
        return matrix

    def _places(self) -> arrays.Ints:
        """Where each working coefficient stands among the published ones."""
        extra = 1 + self.n_features_in_ + np.arange(len(self.indicators_))
        return np.concatenate([[0], 1 + self.scaling_.active, extra])

    def _warn(self, note: Note, category: type[Warning]) -> None:
        self.notes_.append(note)
        warnings.warn(note, category, stacklevel=4)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.classifier_tags.multi_class = False
        return tags
