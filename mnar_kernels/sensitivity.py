"""What would follow if a column's missing values lay a given number of SDs from MAR's guess.

No data can prove a shift, so these hold it at each value of a grid, as `shifts=` would.
A shift of zero is the MAR analysis.
"""

import copy
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import clone

from mnar_kernels import arrays
from mnar_kernels.arrays import Floats
from mnar_kernels.gaussian.conditioning import condition
from mnar_kernels.gaussian.imputer import GaussianImputer
from mnar_kernels.gaussian.information import inverse
from mnar_kernels.gaussian.patterns import Rows
from mnar_kernels.logistic.estimator import IncompleteLogisticRegression
from mnar_kernels.logistic.exact import fit_jointly, newton
from mnar_kernels.logistic.problem import Covariates
from mnar_kernels.logistic.uncertainty import coefficient_covariance

Z_95 = float(stats.norm.ppf(0.975))
# A curve need not be closer than this many standard errors to its maximum.
TOLERANCE = 0.03
ROUGH_GAIN = 20.0


def mean_by_shift(
    imputer: GaussianImputer, X: Any, column: Hashable, shifts: Sequence[float]
) -> pd.DataFrame:
    """The column's mean over all rows at each shift, with a 95% interval given that shift."""
    matrix, margins = arrays.as_matrix(imputer, X), imputer.margins_
    j = arrays.position(imputer, column)
    (k,) = margins.scaling.among_active([j])
    Z = margins.scaling.encode(matrix)
    gaps = np.isnan(Z[:, k])
    given = condition(imputer.gaussian_, Rows.of(Z[gaps]))
    table = imputer.mechanisms_
    used = table["shift_sd"][table["column"] == arrays.labels(imputer)[j]].sum()
    means, sd = given.means(), np.sqrt(given.variances()[:, k])
    centre, seen = means[:, k] + imputer.shifts_[k] - used, matrix[~gaps, j]
    # The regression errs most where the rows with the gap differ from those it was learnt on.
    learnt = Z[np.flatnonzero(~gaps)[arrays.spread_rows(len(seen), 20_000)]]
    learnt = np.delete(condition(imputer.gaussian_, Rows.of(learnt)).means(), k, axis=1)
    apart = np.delete(means.mean(axis=0), k) - learnt.mean(axis=0)
    spread = np.atleast_2d(np.cov(learnt.T)) + 1e-6 * np.eye(len(apart)) if apart.size else None
    leverage = 0.0 if spread is None else apart @ np.linalg.solve(spread, apart)
    rate = gaps.mean()
    error = np.sqrt(np.mean(sd**2) * ((2 - rate) / rate + leverage) / len(seen))
    rows = []
    for shift in shifts:
        values = np.concatenate([seen, margins.mean(k, centre + shift, sd)])
        moved = np.diff([margins.mean(k, centre + shift + e, sd).sum() for e in (-error, error)])[0]
        margin = Z_95 * np.hypot(values.std() / np.sqrt(len(Z)), moved / 2 / len(Z))
        rows.append((shift, values.mean(), values.mean() - margin, values.mean() + margin))
    return pd.DataFrame(rows, columns=["shift_sd", "estimate", "lower", "upper"])


def coefficients_by_shift(
    model: IncompleteLogisticRegression, X: Any, y: Any, column: Hashable, shifts: Sequence[float]
) -> pd.DataFrame:
    """The model's `summary` at each shift, stacked, with `shift_sd` and `converged`."""
    template = clone(model).set_params(shifts={**(model.shifts or {}), column: 0.0}, solver="exact")
    study = template.prepare(X, y)
    j = arrays.position(template, column)
    mar = fit_jointly(study.start)
    block = np.ix_(mar.free, mar.free)
    # What the Gaussian adds to the covariance barely depends on the shift.
    from_gaussian = coefficient_covariance(mar)
    from_gaussian[block] -= inverse(mar.at.curvature[block])
    tables = {}
    for upwards in (False, True):
        solution = mar  # each fit starts from its neighbour nearer to zero
        for shift in sorted((s for s in shifts if (s > 0) == upwards), key=abs):
            problem = replace(
                mar.problem, shifts=mar.problem.shifts + shift * (study.scaling.active == j)
            )
            near = newton(
                Covariates(problem, solution.model),
                solution.beta,
                mar.free,
                ROUGH_GAIN if problem.has_gaps else 1e-9,
            )
            solution = fit_jointly(near.solution, TOLERANCE)
            covariance = from_gaussian.copy()
            covariance[block] += inverse(solution.at.curvature[block])
            summary = copy.copy(template).adopt(study, solution, covariance).summary()
            tables[shift] = summary.assign(shift_sd=shift, converged=solution.converged)
    return pd.concat([tables[shift] for shift in shifts], ignore_index=True)


def tipping_shift(shifts: Floats, z: Floats, used: float) -> float | None:
    """The shift nearest to `used` at which a coefficient gains or loses its 5% significance."""
    crossings = []
    for limit in (-Z_95, Z_95):
        for i in np.flatnonzero((z[:-1] > limit) != (z[1:] > limit)):
            part = (limit - z[i]) / (z[i + 1] - z[i])
            crossings.append(float(shifts[i] + part * (shifts[i + 1] - shifts[i])))
    return min(crossings, key=lambda shift: abs(shift - used), default=None)
