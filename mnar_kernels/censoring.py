"""Cells that are only known to lie beyond a limit, such as <0.5, under a Gaussian of the row.

Given the rest of its row, such a cell is normal and truncated to its limits. The Gaussian is
fitted by EM, whose E-step adds each truncated normal's mean and variance (a Tobit model). Where a
row has several such cells, each is conditioned on the others' latest values, in turn.

`limits` maps a column to (n, 2) lower and upper ends, with NaN in the rows that are not censored.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from mnar_kernels.arrays import Floats, Ints
from mnar_kernels.gaussian.conditioning import Gaussian, condition
from mnar_kernels.gaussian.coordinates import Prior
from mnar_kernels.gaussian.fitting import em_step, fit_gaussian
from mnar_kernels.gaussian.patterns import Rows
from mnar_kernels.margins import log_mass
from mnar_kernels.relations import find_relations
from mnar_kernels.samples import FOR_COVARIANCES, sample_rows
from mnar_kernels.scaling import Scaling

Limits = Mapping[int, Floats]

MAX_ITER = 200
# In SDs: EM ends once no censored column's mean or SD moves by more.
TOLERANCE = 5e-4
SWEEPS = 4
# Further than this many SDs out, a truncated normal lies at its limit.
FAR = 30.0


class Truncated(NamedTuple):
    """Normals on the working scale, with their ends in their SDs."""

    centre: Floats
    sd: Floats
    low: Floats
    high: Floats

    def moments(self) -> tuple[Floats, Floats]:
        """The means and variances."""
        a, b = np.maximum(self.low, -1e3), np.minimum(self.high, 1e3)
        mass = log_mass(a, b) + 0.5 * np.log(2 * np.pi)
        at_a, at_b = np.exp(-a * a / 2 - mass), np.exp(-b * b / 2 - mass)
        mean = np.clip(at_a - at_b, a, b)
        variance = np.clip(1 + a * at_a - b * at_b - mean**2, 0, 1)
        return self.centre + self.sd * mean, self.sd**2 * variance

    def quantile(self, share: Floats | float) -> Floats:
        scores: Floats = stats.truncnorm.ppf(share, self.low, self.high)
        return self.centre + self.sd * scores


class _Cells(NamedTuple):
    """One working column's censored cells."""

    column: int
    rows: Ints
    ends: Floats  # (m, 2) on the working scale


@dataclass(frozen=True)
class CensoredGaussian:
    scaling: Scaling
    gaussian: Gaussian
    floors: Floats  # (p,) zero for a column that was never negative, and otherwise -inf
    converged: bool = True

    @classmethod
    def fit(cls, X: Floats, limits: Limits, log: Sequence[int] = ()) -> "CensoredGaussian":
        """Whatever X holds in a censored cell is ignored."""
        sample = sample_rows(len(X), FOR_COVARIANCES)
        limits = {j: ends[sample] for j, ends in limits.items()}
        X = _at_limits(X[sample], limits)
        scaling = Scaling.fit(X, log)
        floors = np.where(np.fmin.reduce(X)[scaling.active] >= 0, 0.0, -np.inf)
        Z = scaling.encode(X)
        start = fit_gaussian(Rows.summarising(Z), find_relations(Z), tol=1.0)
        model, censored = start.model, cls(scaling, start.model, floors)._cells(limits)
        columns = [cells.column for cells in censored]
        for _ in range(MAX_ITER):
            unseen = np.zeros(Z.shape[1])
            for cells in censored:
                Z[cells.rows, cells.column], variance = _given_rest(model, Z, cells).moments()
                unseen[cells.column] = variance.sum()
            prior = Prior(start.prior.count, start.prior.scatter + np.diag(unseen))
            before, model = model, em_step(condition(model, Rows.of(Z), sums_only=True), prior)
            spreads = [np.sqrt(m.covariance.diagonal()) for m in (before, model)]
            moves = np.abs([model.mean - before.mean, spreads[1] - spreads[0]])[:, columns]
            if moves.max(initial=0) < TOLERANCE:
                return cls(scaling, model, floors)
        return cls(scaling, model, floors, converged=False)

    def expected(self, X: Floats, limits: Limits) -> Floats:
        """X with each censored cell's mean. On a logged column that is the geometric mean."""
        return self._completed(X, limits, lambda cells: cells.moments()[0])

    def quantile(self, X: Floats, limits: Limits, share: float) -> Floats:
        """X with a quantile of each censored cell, given the means of the others in its row."""
        return self._completed(
            X, limits, lambda cells: cells.moments()[0], lambda cells: cells.quantile(share)
        )

    def draw(self, X: Floats, limits: Limits, rng: np.random.Generator) -> Floats:
        """X with a draw of each censored cell."""
        return self._completed(X, limits, lambda c: c.quantile(rng.random(len(c.centre))))

    def _completed(
        self,
        X: Floats,
        limits: Limits,
        update: Callable[[Truncated], Floats],
        final: Callable[[Truncated], Floats] | None = None,
    ) -> Floats:
        X, censored = _at_limits(X, limits), self._cells(limits)
        Z = self.scaling.encode(X)
        for _ in range(SWEEPS if len(censored) > 1 else 1):
            for cells in censored:
                Z[cells.rows, cells.column] = update(_given_rest(self.gaussian, Z, cells))
        for cells in censored:
            k, j = cells.column, int(self.scaling.active[cells.column])
            z = final(_given_rest(self.gaussian, Z, cells)) if final else Z[cells.rows, k]
            X[cells.rows, j] = np.clip(self.scaling.decode(z, k), *limits[j][cells.rows].T)
        return X

    def _cells(self, limits: Limits) -> list[_Cells]:
        scaling, found = self.scaling, []
        for k, j in enumerate(scaling.active.tolist()):
            if j not in limits or not (rows := np.flatnonzero(~np.isnan(limits[j][:, 0]))).size:
                continue
            ends, offset = limits[j][rows], scaling.log_offset[k]
            above_floor = ends[:, 1] > self.floors[k]
            ends[above_floor, 0] = np.maximum(ends[above_floor, 0], self.floors[k])
            if not np.isnan(offset):
                with np.errstate(divide="ignore"):
                    ends = np.log(np.maximum(ends + offset, [0.0, scaling.log_floor[k]]))
            found.append(_Cells(k, rows, (ends - scaling.centre[k]) / scaling.scale[k]))
        return found


def _at_limits(X: Floats, limits: Limits) -> Floats:
    """A copy with each censored cell at a finite end of its limits."""
    X = X.copy()
    for j, (low, high) in ((j, ends.T) for j, ends in limits.items()):
        limit = np.where(np.isfinite(high) & ~(low > 0), high, low)
        X[:, j] = np.where(np.isnan(low), X[:, j], limit)
    return X


def _given_rest(model: Gaussian, Z: Floats, cells: _Cells) -> Truncated:
    # A censored cell is no gap, so it takes no shift from a tilted model.
    rows, k = Z[cells.rows], cells.column
    means = np.broadcast_to(model.row_means(np.isnan(rows)), rows.shape)
    rows[:, k] = np.nan
    given = condition(model.centred(), Rows.of(rows - means))
    centre, sd = means[:, k] + given.residual[:, k], np.sqrt(given.variances()[:, k])
    low, high = cells.ends.T
    centre = np.clip(centre, low - FAR * sd, high + FAR * sd)
    low, high = (low - centre) / sd, (high - centre) / sd
    return Truncated(centre, sd, low, np.maximum(high, low + 1e-6))
