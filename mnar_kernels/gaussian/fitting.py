"""Maximum likelihood for the tilted Gaussian: a few EM steps, then L-BFGS."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mnar_kernels.arrays import Floats
from mnar_kernels.gaussian.conditioning import Conditional, Gaussian, condition
from mnar_kernels.gaussian.coordinates import Coordinates, Prior
from mnar_kernels.gaussian.patterns import Rows
from mnar_kernels.notes import Note
from mnar_kernels.optimisation import maximise
from mnar_kernels.relations import EXACT, Relation

EM_STEPS = 3
# In standard errors: no parameter is further than about this from its maximum.
TOLERANCE = 0.03
MAX_ITER = 300
RESTARTS = 4
# A column left with less of its variance than this has made the likelihood unbounded.
COLLAPSED = 1e-8
# And with less than this, a fit that has not converged is on its way there.
COLLAPSING = 1e-4


@dataclass(frozen=True)
class GaussianFit:
    """A fitted Gaussian, the ridge that it needed, and how the fit ended."""

    model: Gaussian
    prior: Prior
    converged: bool
    n_iter: int

    @property
    def notes(self) -> list[Note]:
        if not self.prior.count:
            return []
        text = (
            "Some column has too few values to estimate all its correlations, so they were"
            f" shrunk towards zero by a ridge worth {self.prior.count:.3g} rows."
        )
        return [Note(text, "ridge")]


def fit_gaussian(
    rows: Rows, relations: Sequence[Relation] = (), tol: float = TOLERANCE
) -> GaussianFit:
    """Fit under MAR to standardised columns, with a ridge only where the data need one."""
    p = rows.values.shape[1]
    if not p:
        nothing = np.zeros((0, 0))
        return GaussianFit(Gaussian.plain(np.zeros(0), nothing), Prior(0.0, nothing), True, 0)
    fewest = rows.observed_counts.min()
    if fewest >= 3 * p + 5:
        try:
            fit = _fit_from_scratch(rows, relations, 0.0, tol)
            least = 1 / np.linalg.inv(fit.model.covariance).diagonal().max()
            if least > COLLAPSED and (fit.converged or least > COLLAPSING):
                return fit
        except np.linalg.LinAlgError:
            pass  # singular in a way that no known relation explains: the ridge below is for this
    return _fit_from_scratch(rows, relations, max(1.0, p * p / (fewest + p)), tol)


def free_slopes(
    rows: Rows, fit: GaussianFit, columns: Sequence[int], tol: float = TOLERANCE
) -> GaussianFit:
    """Go on from a MAR fit, with those of `columns` that have gaps self-masked."""
    rates = rows.weights @ rows.missing / rows.weights.sum()
    tilted = np.array(sorted(j for j in columns if rates[j] > 0), dtype=np.intp)
    if not tilted.size:
        return fit
    return refit(rows, fit.model.with_tilt(tilted, rates[tilted]), fit.prior, tol)


def refit(rows: Rows, start: Gaussian, prior: Prior, tol: float = TOLERANCE) -> GaussianFit:
    """Maximise from a nearby model; its tilted columns' slopes are free."""
    opening = [condition(start, rows, sums_only=not start.tilted.size)]
    chart = Coordinates(opening[0], prior)

    def objective(point: Floats) -> tuple[float, Floats]:
        given = opening.pop() if opening else condition(chart.model(point), rows, sums_only=True)
        value = given.log_likelihood + prior.log_density(given)
        return value, chart.gradient(point, given, given.moments)

    optimum = maximise(objective, chart.size, tol, MAX_ITER)
    return GaussianFit(chart.model(optimum.point), prior, optimum.converged, optimum.n_iter)


def em_step(given: Conditional, prior: Prior) -> Gaussian:
    """One EM update of a model without tilt."""
    count = given.rows.weights.sum()
    move = given.moments.total / count
    scatter = given.moments.scatter - count * np.outer(move, move) + prior.scatter
    return Gaussian.plain(
        given.model.mean + move, (scatter + scatter.T) / (count + prior.count) / 2
    )


def _fit_from_scratch(
    rows: Rows, relations: Sequence[Relation], ridge: float, tol: float
) -> GaussianFit:
    # The start has independent columns, but for those that follow from others. Each of these gets
    # a fixed, tiny noise, which is the same constant in every likelihood that is later compared.
    p = rows.values.shape[1]
    mean, mixing, noise = np.zeros(p), np.eye(p), np.zeros(p)
    for relation in reversed(relations):
        mean[relation.column] = relation.intercept + relation.weights @ mean[relation.parents]
        mixing[relation.column] = relation.weights @ mixing[relation.parents]
        noise[relation.column] = EXACT**2
    prior = Prior(ridge, ridge * mixing @ mixing.T + np.diag(noise * rows.observed_counts))
    model = Gaussian.plain(mean, mixing @ mixing.T + np.diag(noise))
    for _ in range(EM_STEPS):
        given = condition(model, rows, sums_only=True)
        model = em_step(given, prior)
    # EM slows down as the gaps grow, so it is only trusted to have arrived where it barely moved.
    moved = given.precision @ (model.covariance - given.model.covariance)
    drift = model.mean - given.model.mean
    distance = rows.weights.sum() * (np.vdot(moved, moved.T) / 2 + drift @ given.precision @ drift)
    if np.sqrt(abs(distance)) < tol * (rows.observed_counts.min() / rows.weights.sum()) ** 2:
        return GaussianFit(model, prior, True, EM_STEPS)
    fit = refit(rows, model, prior, tol)
    n_iter = fit.n_iter + EM_STEPS
    # Nearly identical columns lie so far from the start that the line search can give up early.
    for _ in range(RESTARTS):
        if fit.converged or fit.n_iter >= MAX_ITER:
            break
        model = fit.model
        for _ in range(EM_STEPS):
            model = em_step(condition(model, rows, sums_only=True), prior)
        fit = refit(rows, model, prior, tol)
        n_iter += fit.n_iter + EM_STEPS
    return replace(fit, n_iter=n_iter)
