"""What the regressions of every family share: their settings, fit, units and summaries."""

import copy
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from mnar_kernels import arrays
from mnar_kernels.arrays import Columns, Floats, Mask
from mnar_kernels.centres import numbered
from mnar_kernels.gaussian.centre_means import CentreMeans
from mnar_kernels.notes import Note, not_converged
from mnar_kernels.partitions import DesignMatrix
from mnar_kernels.regression.exact import Solution
from mnar_kernels.regression.families import Family
from mnar_kernels.regression.long_table import Moves
from mnar_kernels.regression.problem import Problem
from mnar_kernels.regression.scoring import Link, Scorer
from mnar_kernels.regression.separation import separation_note, stable_fit
from mnar_kernels.regression.shift_spread import shift_covariance
from mnar_kernels.regression.shrinkage import shrunken
from mnar_kernels.regression.study import Near, Study
from mnar_kernels.regression.uncertainty import coefficient_covariance
from mnar_kernels.shift.distribution import ShiftDistribution, used_shift
from mnar_kernels.splines import Spline, plain_terms

CURVE_POINTS = 61


class SeparationWarning(UserWarning):
    """Some covariates split the outcome perfectly, so their coefficients were penalised."""


class Outcomes(NamedTuple):
    event: Mask
    measure: Floats | None  # of a `Response`
    family: Family
    moves: Floats | Moves | None = None  # of a `Block`


class IncompleteRegression(BaseEstimator):
    """Regression by maximum likelihood, where the covariates are Gaussian with gaps.

    Parameters
    ----------
    mnar : columns that are self-masked. They are taken at their word. To allow for other causes
        too, pass a `GaussianImputer`'s distributions as `shifts` instead.
    covariates : the columns that get a coefficient; by default all. The others still inform
        the gaps.
    was_missing : columns whose being missing is a term of its own.
    shifts : known shifts of a column's missing values from their MAR expectation, in SDs.
        The spread of a `ShiftDistribution` goes into the standard errors and the risks. The
        methods' argument `unshifted` marks the gaps that take no shift, as in `GaussianImputer`.
    log : columns that enter as their logarithm.
    curves : columns that enter as a restricted cubic spline. Their gaps may have `shifts`, but
        cannot go with `mnar`.
    shrinkage : True draws the coefficients towards zero by a normal prior, whose width the data
        choose. A number is that prior's precision, for coefficients per SD.

    The methods' argument `centres` labels each row's hospital or site, which then gets a random
    intercept. A label that is missing, or new, stands for some centre like those of the fit.

    Attributes
    ----------
    coef_, intercept_ : in the data's units; zero for a column without a coefficient.
    missing_coef_ : coefficient of each "was missing" term, by column.
    curve_coef_, knots_ : by bent column, the coefficients of its further terms, and its knots.
    standard_errors_ : the intercept, each column, the "was missing" terms, then the further terms.
    centre_sd_, centre_effects_ : the intercepts' SD, and a table of each one's mode and its error.
    log_likelihood_ : of the outcomes and the observed covariates, in the data's units.
    aic_, bic_ : penalised by the number of free coefficients and MNAR slopes.
    separated_ : terms that needed a penalty to stay finite.
    notes_ : every numerical rescue, as a `Note`.
    """

    ratio: ClassVar[str | None] = None  # what exp of a coefficient is called
    solver: str = "exact"
    residual_df_: float = np.inf
    # An estimator of version 0.1 has none of these.
    splines_: Sequence[Spline] = ()
    curve_coef_: Mapping[Any, Floats] = MappingProxyType({})
    knots_: Mapping[Any, Floats] = MappingProxyType({})
    centre_sd_: float = 0.0
    centre_effects_: pd.DataFrame | None = None
    centre_means_: CentreMeans | None = None

    def __init__(
        self,
        mnar: Columns,
        covariates: Columns | None,
        was_missing: Columns,
        shifts: Mapping[Hashable, float | ShiftDistribution] | None,
        log: Columns,
        curves: Columns,
        shrinkage: bool | float,
    ) -> None:
        self.mnar = mnar
        self.covariates = covariates
        self.was_missing = was_missing
        self.shifts = shifts
        self.log = log
        self.curves = curves
        self.shrinkage = shrinkage

    def fit(self, X: Any, y: Any, *, unshifted: Any = None, centres: Any = None) -> Self:
        study = self.prepare(X, y, unshifted=unshifted, centres=centres)
        return self.finish(study)

    def finish(self, study: Study) -> Self:
        """The second half of `fit`."""
        return self.adopt(study, shrunken(stable_fit(study.start), self.shrinkage))

    def averaged(self, X: Any, link: Link, unshifted: Any = None, centres: Any = None) -> Floats:
        """A link's value for each row, over what its gaps and its centre's intercept might be."""
        matrix = arrays.as_matrix(self, X)
        return self.scorer(link).risks(matrix, arrays.cell_mask(unshifted, matrix), centres)

    def scorer(self, link: Link | None = None) -> Scorer:
        """All that a prediction depends on."""
        return Scorer(
            self.scaling_,
            self.gaussian_,
            self.beta_,
            self.shifts_,
            self._deviations(self.scaling_.active),
            self.indicators_,
            list(self.splines_),
            self.centre_means_,
            self.intercepts(),
            link or self._link(),
        )

    def intercepts(self) -> Floats:
        """Those of a `Scorer`."""
        effects, rows = self.centre_effects_, np.array([[0.0, self.centre_sd_]])
        if effects is not None:
            rows = np.vstack([effects[["effect", "std_error"]].to_numpy(float), rows])
        return rows / self.outcome_units()[1]

    def only_centres(self, names: Iterable[Any]) -> Self:
        """A copy that knows nothing of the other centres, and takes them for new ones."""
        same, names = copy.copy(self), [*names]
        if self.centre_means_ and (effects := self.centre_effects_) is not None:
            same.centre_means_ = self.centre_means_.only(names)
            same.centre_effects_ = effects[effects["centre"].isin(names)].reset_index(drop=True)
        return same

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each free coefficient, with its Wald interval and test."""
        check_is_fitted(self)
        estimate, error = self._estimates()[self.free_], self.standard_errors_[self.free_]
        table = wald_table(estimate, error, level, self.residual_df_, self.ratio)
        table.insert(0, "term", np.array(self.terms_)[self.free_])
        if self.ratio:  # which one coefficient of a curve is not
            bent = [place for places in self.curve_places().values() for place in places]
            table.loc[np.isin(np.flatnonzero(self.free_), bent), self.ratio] = np.nan
        return table

    def curve(self, column: Hashable, values: Any = None, level: float = 0.95) -> pd.DataFrame:
        """A bent column's effect at some values against its median, with pointwise limits.

        By default the values run from its first knot to its last.
        """
        check_is_fitted(self)
        label, scaling = arrays.labels(self)[arrays.position(self, column)], self.scaling_
        if label not in self.knots_:
            raise ValueError(f"The column {column!r} is not bent in this model.")
        spline = self.splines_[[*self.knots_].index(label)]
        k, places = spline.column, self.curve_places()[label]
        if values is None:
            values = scaling.decode(np.linspace(spline.knots[0], spline.knots[-1], CURVE_POINTS), k)
        values = np.atleast_1d(np.asarray(values, dtype=float))
        z = np.r_[spline.median, scaling.encode_column(values, k)]
        terms = np.column_stack([z, plain_terms(z, spline.knots)]) * scaling.scale[k]
        apart = terms[1:] - terms[0]
        variances = np.sum(apart @ self.covariance_[np.ix_(places, places)] * apart, axis=1)
        estimate, error = apart @ self._estimates()[places], np.sqrt(np.abs(variances))
        table = wald_table(estimate, error, level, self.residual_df_, self.ratio)
        table.insert(0, "value", values)
        return table.assign(against=float(f"{scaling.decode(np.array(spline.median), k):.12g}"))

    def curve_places(self) -> dict[Any, list[int]]:
        """By bent column, where its own and its further terms stand in `terms_`."""
        first, places = 1 + self.n_features_in_ + len(self.indicators_), {}
        for label, spline in zip(self.knots_, self.splines_, strict=True):
            own = 1 + int(self.scaling_.active[spline.column])
            places[label] = [own, *range(first, first := first + spline.size)]
        return places

    def term_owners(
        self,
        groups: Mapping[Hashable, Columns],
        active: Iterable[int],
        was_missing: Iterable[int],
    ) -> list[str]:
        """The name by which each working column, and then each term of a gap, comes and goes."""
        owner = {j: str(n) for n, group in groups.items() for j in arrays.positions(self, group)}
        names = arrays.names(self)
        columns = [owner.get(j, names[j]) for j in active]
        return columns + [f"{columns[k]} was missing" for k in was_missing]

    def _estimates(self) -> Floats:
        parts = self.intercept_, self.coef_, [*self.missing_coef_.values()]
        return np.concatenate([*map(np.ravel, parts), *self.curve_coef_.values()])

    def prepare(
        self, X: Any, y: Any, *, unshifted: Any = None, centres: Any = None, near: Any = None
    ) -> Study:
        """The first half of `fit`, which selection does once for all its models.

        It starts from the fit of the estimator `near`, if that has one and it suits.
        """
        start = None
        if hasattr(near, "gaussian_") and not near.gaussian_.tilted.size:
            start = Near(near.scaling_, near.gaussian_, near.beta_)
        X, outcomes = self._checked(X, y)
        if not isinstance(X, DesignMatrix):
            arrays.refuse_infinite(self, X)
        chosen = range(X.shape[1]) if self.covariates is None else self.covariates
        study = Study.prepare(
            X,
            outcomes.event,
            names=arrays.names(self),
            covariates=arrays.positions(self, chosen),
            mnar=arrays.positions(self, self.mnar),
            was_missing=arrays.positions(self, self.was_missing),
            shifts={j: used_shift(s) for j, s in arrays.by_position(self, self.shifts).items()},
            log=arrays.positions(self, self.log),
            whole=self.solver == "saem",
            unshifted=None if unshifted is None else arrays.cell_mask(unshifted, X),
            centres=None if centres is None else numbered(centres, len(X)),
            measure=outcomes.measure,
            family=outcomes.family,
            moves=outcomes.moves,
            near=start,
        )
        return self.bend(study, self.curves)

    def bend(self, study: Study, columns: Columns, splines: Iterable[Spline] = ()) -> Study:
        """With further terms for the `columns`, beside any `splines` that were made already."""
        every = {spline.column: spline for spline in splines}
        for k in study.scaling.among_active(arrays.positions(self, columns)):
            if spline := study.spline(k):
                every[k] = spline
            elif study.start.free[1 + k]:
                name = arrays.names(self)[study.scaling.active[k]]
                text = "it has too few values, or too few that differ, to be bent."
                study.notes.append(Note.about(name, text, "not_bent", "warning"))
        if every and study.start.model.tilted.size:
            raise ValueError("Curves cannot go with mnar. Pass a GaussianImputer's shifts instead.")
        return study.bent([every[k] for k in sorted(every)])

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
        """Store a solution, and express it in the data's units."""
        problem = solution.problem
        kept = np.ones(len(solution.beta), dtype=bool)
        for places in problem.bends.values():
            kept[places] = solution.free[places]
        self.splines_ = [s for s in problem.splines if kept[problem.bends[s.column][0]]]
        self.scaling_, self.gaussian_ = study.scaling, solution.model
        self.beta_, free = solution.beta[kept], solution.free[kept]
        self.shifts_, self.indicators_ = problem.shifts, problem.was_missing
        self.converged_, self.n_iter_ = solution.converged, max(solution.n_iter, 1)
        self.converged_ &= solution.at.profile.converged
        jacobian = self._adopt_family(solution, explained=covariance is None)
        if covariance is None:
            covariance = coefficient_covariance(solution) + self.by_shifts(study, solution)
        self._express(problem, free, covariance[np.ix_(kept, kept)])
        self._adopt_centres(study, solution)
        self.log_likelihood_ = study.log_likelihood(solution) + sampling_error + jacobian
        size = int(self.free_.sum()) + len(solution.model.tilted) + bool(problem.intercepts)
        size += problem.family.has_variance
        self.aic_ = -2 * self.log_likelihood_ + 2 * size
        self.bic_ = -2 * self.log_likelihood_ + problem.bic_rate * size
        penalised = self._places()[free & (problem.penalty[kept] > 0)]
        self.separated_ = [self.terms_[place] for place in penalised]
        self.notes_ = list(study.notes)
        terms = np.full(len(kept), "", dtype=object)
        terms[kept] = [self.terms_[place] for place in self._places()]
        effects = f"{self.ratio or 'coefficient'}s".replace("_", " ")
        if note := separation_note(solution, terms.tolist(), effects):
            self._warn(note, SeparationWarning)
        if not self.converged_:
            self._warn(not_converged("The risk model"), ConvergenceWarning)
        return self

    def with_coefficients(self, like: Solution, beta: Floats, covariance: Floats) -> Self:
        """A copy with other working coefficients. All else, such as a baseline, stays as it was."""
        same = copy.copy(self)
        same.beta_ = beta
        same._express(like.problem, like.free, covariance)
        return same

    def _checked(self, X: Any, y: Any) -> tuple[Floats | DesignMatrix, Outcomes]:
        raise NotImplementedError

    def _validated(self, X: Any, y: Any = "no_validation", **checks: Any) -> Any:
        """As scikit-learn's `validate_data`. A `DesignMatrix` has only its columns looked at."""
        if not isinstance(X, DesignMatrix):
            checks |= {"dtype": np.float64, "order": "C", "ensure_all_finite": False}
            return validate_data(self, X, y, **checks)
        validate_data(self, X.header)
        return X if isinstance(y, str) else (X, column_or_1d(y))

    def _link(self) -> Link:
        raise NotImplementedError

    def outcome_units(self) -> tuple[float, float]:
        """The origin and unit of the working linear predictor."""
        return 0.0, 1.0

    def _adopt_family(self, solution: Solution, *, explained: bool) -> float:
        """Store its parameters. Returns what the outcome's units add to the log-likelihood."""
        return 0.0

    def _publish(self, intercept: float, slopes: Floats) -> None:
        self.intercept_: Any = intercept
        self.coef_ = slopes

    def _adopt_centres(self, study: Study, solution: Solution) -> None:
        found, intercepts = solution.at.centres, solution.problem.intercepts
        self.centre_means_, self.centre_effects_, self.centre_sd_ = study.centres, None, 0.0
        if study.centres and found and intercepts:
            names, scale = study.centres.names, self.outcome_units()[1]
            self.centre_sd_ = scale * intercepts.sd
            columns = study.centre_rows, found.modes + found.left, np.sqrt(found.variances)
            rows, effect, error = (column[: len(names)] for column in columns)
            self.centre_effects_ = pd.DataFrame(
                {
                    "centre": names,
                    "rows": rows,
                    "effect": scale * effect,
                    "std_error": scale * error,
                }
            )

    def _express(self, problem: Problem, free: Mask, covariance: Floats) -> None:
        scaling, places, P = self.scaling_, self._places(), self.n_features_in_
        to_units = self._to_units()
        estimate = to_units @ self.beta_
        self._publish(float(estimate[0]) + self.outcome_units()[0], estimate[1 : 1 + P])
        inflation = problem.n / self.residual_df_ or 1.0
        self.covariance_ = inflation * to_units @ covariance @ to_units.T
        self.free_ = np.isin(np.arange(len(estimate)), places[free])
        if not problem.family.has_intercept:
            self.free_[0], self.covariance_[0], self.covariance_[:, 0] = False, 0.0, 0.0
        self.standard_errors_ = np.sqrt(np.maximum(self.covariance_.diagonal(), 0.0))
        flagged = scaling.active[self.indicators_]
        labels, names = arrays.labels(self), arrays.names(self)
        self.missing_coef_ = {labels[j]: float(estimate[1 + P + i]) for i, j in enumerate(flagged)}
        self.terms_ = ["intercept", *names, *(f"{names[j]} was missing" for j in flagged)]
        for k in scaling.logged:
            j, offset = scaling.active[k], scaling.log_offset[k]
            self.terms_[1 + j] = f"log({names[j]}{f' + {offset:g}' if offset else ''})"
        self.knots_, self.curve_coef_ = {}, {}
        for spline in self.splines_:
            k, j, first = spline.column, scaling.active[spline.column], len(self.terms_)
            self.knots_[labels[j]] = np.round(
                spline.knots * scaling.scale[k] + scaling.centre[k], 12
            )
            self.curve_coef_[labels[j]] = estimate[first : first + spline.size]
            self.terms_ += [self.terms_[1 + j] + "'" * (1 + i) for i in range(spline.size)]

    def _to_units(self) -> Floats:
        """The matrix that takes working coefficients to published ones."""
        scaling, places, p = self.scaling_, self._places(), len(self.scaling_.active)
        # First to the plain terms of each spline, which scale as their column does.
        plain, scales = np.eye(len(places)), np.ones(len(places))
        scales[1 : 1 + p], first = scaling.scale, 1 + p + len(self.indicators_)
        for spline in self.splines_:
            own = np.arange(first, first := first + spline.size)
            plain[np.ix_(np.r_[0, 1 + spline.column, own], own)] = spline.rotation
            scales[own] = scaling.scale[spline.column]
        matrix = np.zeros((len(places) - p + self.n_features_in_, len(places)))
        matrix[places, np.arange(len(places))] = 1 / scales
        matrix[0, 1 : 1 + p] = -scaling.centre / scaling.scale
        return self.outcome_units()[1] * matrix @ plain

    def _places(self) -> arrays.Ints:
        """Where each working coefficient stands among the published ones."""
        further = len(self.indicators_) + sum(spline.size for spline in self.splines_)
        return np.r_[0, 1 + self.scaling_.active, 1 + self.n_features_in_ + np.arange(further)]

    def _warn(self, note: Note, category: type[Warning]) -> None:
        self.notes_.append(note)
        warnings.warn(note, category, stacklevel=4)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.target_tags.required = True
        return tags


def wald_table(
    estimate: Floats,
    error: Floats,
    level: float,
    df: float = np.inf,
    ratio: str | None = "odds_ratio",
) -> pd.DataFrame:
    """`ratio` names a column for exp of each estimate."""
    reference, shape = (stats.norm, ()) if np.isinf(df) else (stats.t, (df,))
    margin = reference.ppf(0.5 + level / 2, *shape) * error
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        ratios, z = {ratio: np.exp(estimate)} if ratio else {}, np.abs(estimate / error)
    return pd.DataFrame(
        {
            "estimate": estimate,
            "std_error": error,
            "lower": estimate - margin,
            "upper": estimate + margin,
            **ratios,
            "p_value": 2 * reference.sf(z, *shape),
        }
    )
