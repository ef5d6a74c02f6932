"""Stepwise selection by observed AIC or BIC.

Every covariate stays in the Gaussian and only coefficients are set to zero, so all the models
describe the same data. The search starts from the full model, which finds covariates that only
matter together (two blood pressures, say), and may drop or re-add one term at each step. Where the
events cannot bear the full model, it starts from the intercept instead.
"""

import copy
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from mnar_kernels import arrays
from mnar_kernels.arrays import Columns, Floats, Ints
from mnar_kernels.gaussian.information import inverse
from mnar_kernels.logistic.estimator import IncompleteLogisticRegression
from mnar_kernels.logistic.exact import Solution, fit_jointly, newton
from mnar_kernels.logistic.separation import finite_fit, stable_fit
from mnar_kernels.logistic.study import Study
from mnar_kernels.notes import not_converged

# A move whose Wald or score statistic misses by less than this is fitted all the same.
SLACK = 2.5
# Once a move has paid, a rival is fitted only if it is predicted to come this close, and within
# this many times the error of the move's own prediction.
RIVALRY, MISTRUST = 0.5, 5.0
# With fewer, the full model is no place to start from.
EVENTS_PER_COEFFICIENT = 2
# With more coefficients than this, the plainly idle terms are dropped together.
WIDE = 40
STEPS_PER_TERM = 4


@dataclass(frozen=True)
class Selection:
    """`selected` lists the columns kept. `path` has a row per step: action, term and criterion."""

    selected: list[Any]
    model: IncompleteLogisticRegression
    path: pd.DataFrame
    full_model: IncompleteLogisticRegression

    @property
    def from_intercept(self) -> bool:
        """Whether the search went forwards, as the events could not bear the full model."""
        return bool(self.path["n_coefficients"].iloc[0] < self.full_model.free_.sum())


def select_covariates(
    X: Any,
    y: Any,
    criterion: str = "bic",
    *,
    mnar: Columns = (),
    groups: Mapping[Hashable, Columns] | None = None,
    unshifted: Any = None,
    **settings: Any,
) -> Selection:
    """Choose the covariates of an `IncompleteLogisticRegression`, which takes `settings`.

    `groups` names sets of columns that come and go together, such as a category's indicators.
    `criterion` is "bic", "aic", or "none" to keep everything. The standard errors of the
    selected model ignore the selection; `full_model` is there to set beside it.
    """
    arrays.one_of("criterion", criterion, "bic", "aic", "none")
    template = IncompleteLogisticRegression(mnar=mnar, **settings)
    study = template.prepare(X, y, unshifted=unshifted)
    full = stable_fit(study.start)
    full_model = copy.copy(template).adopt(study, full)
    terms = _terms(full_model, study, groups or {})
    rate = 2.0 if criterion == "aic" else float(np.log(full.problem.n))
    search = _Search(terms, rate, full if criterion == "none" else _starting_point(full))
    if criterion != "none":
        search.run()
    labels = arrays.labels(template)
    kept = search.current.free[full.problem.covariates]
    selected = [labels[j] for j in study.scaling.active[kept]]
    model = full_model
    if search.current is not full:
        model = copy.copy(template).set_params(covariates=selected).adopt(study, search.current)
        flagged = zip(model.missing_coef_, search.current.free[1 + len(kept) :], strict=True)
        model.set_params(was_missing=[column for column, free in flagged if free])
    name = "aic" if criterion == "aic" else "bic"
    path = pd.DataFrame(search.path, columns=["action", "term", "n_coefficients", name])
    path[name] += getattr(model, f"{name}_") - path[name].iloc[-1]
    if template.solver == "saem":  # the search itself needs BICs that are free of sampling noise
        model, full_model = (clone(m).fit(X, y, unshifted=unshifted) for m in (model, full_model))
    if not search.converged:
        model.notes_.append(
            not_converged("A model tried in the selection", "The terms kept may not be the best.")
        )
    return Selection(selected, model, path, full_model)


def _starting_point(full: Solution) -> Solution:
    problem, size = full.problem, int(full.free.sum()) - 1
    if full.converged and problem.fewer >= EVENTS_PER_COEFFICIENT * size:
        return full
    # Any model on the way may separate, so all are held by the same weak prior.
    held = finite_fit(problem, full.model, full.free, all_terms=True)
    intercept = np.arange(len(full.free)) == 0
    return newton(held.at.covariates, np.zeros(len(intercept)), intercept, 1e-9).solution


def _terms(
    model: IncompleteLogisticRegression, study: Study, groups: Mapping[Hashable, Columns]
) -> dict[str, Ints]:
    """Each term's name and its coefficients' working positions."""
    owner = {j: str(name) for name, group in groups.items() for j in arrays.positions(model, group)}
    names = [owner.get(j, name) for j, name in enumerate(arrays.names(model))]
    active = study.scaling.active
    every = [names[j] for j in active] + [
        f"{names[j]} was missing" for j in active[model.indicators_]
    ]
    terms: dict[str, list[int]] = {}
    for place in np.flatnonzero(study.start.free)[1:]:
        terms.setdefault(every[place - 1], []).append(place)
    return {name: np.array(places) for name, places in terms.items()}


def _wald(vector: Floats, matrix: Floats, places: Ints) -> float:
    return abs(float(vector[places] @ inverse(matrix[np.ix_(places, places)]) @ vector[places]))


class _Search:
    def __init__(self, terms: dict[str, Ints], rate: float, full: Solution) -> None:
        self.terms, self.rate, self.current = terms, rate, full
        self.converged = True
        self.path: list[tuple[str, str, int, float]] = []
        self._record("start", "", full)

    def run(self) -> None:
        """Most steps are clear with the Gaussian held still; the close ones refit it too."""
        start = self.current
        if start.free.sum() > WIDE:
            self._drop_idle_terms()
        self._descend(lambda solution: solution)
        if self.current is not start or start.free.sum() == 1:
            self._replace_last(fit_jointly(self.current))
        self._descend(fit_jointly)
        # A prior that only a larger model needed is lifted.
        last = self.current
        if last is not start and last.problem.penalty[last.free].any():
            self._replace_last(stable_fit(finite_fit(last.problem, last.model, last.free)))

    def _replace_last(self, solution: Solution) -> None:
        action, term, *_ = self.path.pop()
        self._record(action, term, solution)

    def _drop_idle_terms(self) -> None:
        """By Wald's statistics alone, with one fit at the end. A wrong drop is re-added later."""
        start, steps, criterion = self.current, [], self.path[-1][-1]
        beta, free, covariance = start.beta.copy(), start.free.copy(), self._covariance()
        inside = dict(self.terms)
        for _ in self.terms:
            changes = {
                term: _wald(beta, covariance, places) - self.rate * len(places)
                for term, places in inside.items()
            }
            term = min(changes, key=changes.__getitem__)
            if changes[term] > -self.rate / 2:
                break
            places = inside.pop(term)
            lean = covariance[:, places] @ inverse(covariance[np.ix_(places, places)])
            beta, covariance = beta - lean @ beta[places], covariance - lean @ covariance[places]
            free[places], criterion = False, criterion + changes[term]
            steps.append(("drop", term, int(free.sum()), criterion))
        trial = newton(start.at.covariates, beta, free, 1e-3).solution
        if steps and trial.converged and self._criterion(trial) < self.path[-1][-1]:
            self.path += steps
            self._replace_last(trial)

    def _descend(self, finish: Callable[[Solution], Solution]) -> None:
        for _ in range(STEPS_PER_TERM * len(self.terms) + 1):
            best, best_change, now = None, -1e-6, self.path[-1][-1]
            limit = SLACK
            for predicted, term in sorted(self._predictions()):
                if predicted > limit:
                    break
                trial = finish(self._toggled(term))
                self.converged &= trial.converged
                if (change := self._criterion(trial) - now) < best_change:
                    best, best_change = (term, trial), change
                    limit = change + min(RIVALRY, MISTRUST * abs(change - predicted))
            if best is None:
                return
            term, trial = best
            self._record("add" if trial.free[self.terms[term][0]] else "drop", term, trial)
        self.converged = False

    def _covariance(self) -> Floats:
        curvature, block = self.current.at.curvature, np.ix_(self.current.free, self.current.free)
        covariance = np.zeros_like(curvature)
        covariance[block] = inverse(curvature[block])
        return covariance

    def _predictions(self) -> list[tuple[float, str]]:
        """Each move's change in the criterion, by Wald's statistic or the score's."""
        at, free = self.current.at, self.current.free
        gradient, curvature, covariance = at.gradient, at.curvature, self._covariance()
        left = curvature - curvature @ covariance @ curvature
        predictions = []
        for term, places in self.terms.items():
            inside = free[places[0]]
            vector, matrix = (at.beta, covariance) if inside else (gradient, left)
            change = _wald(vector, matrix, places) - self.rate * len(places)
            predictions.append((float(change if inside else -change), term))
        return predictions

    def _toggled(self, term: str) -> Solution:
        at, free = self.current.at, self.current.free.copy()
        free[self.terms[term]] ^= True
        # The quadratic model's own answer is the start: what goes is made up for by what stays.
        pull = (at.gradient + at.curvature @ (at.beta * ~free))[free]
        beta = at.beta.copy()
        beta[free] += inverse(at.curvature[np.ix_(free, free)]) @ pull
        beta = beta if np.abs(beta - at.beta).max() < 1 else at.beta
        return newton(at.covariates, beta, free, 1e-3 if at.problem.has_gaps else 1e-9).solution

    def _criterion(self, solution: Solution) -> float:
        return -2 * solution.at.joint_value + self.rate * int(solution.free.sum())

    def _record(self, action: str, term: str, solution: Solution) -> None:
        self.current = solution
        self.path.append((action, term, int(solution.free.sum()), self._criterion(solution)))
