"""Algorithm 1: probabilistic PCA where some columns are MNAR, with no model of the mechanism."""

from typing import Any

import numpy as np

from mnar_kernels import arrays
from mnar_kernels.arrays import Columns, Floats, Ints, Seed
from mnar_kernels.gaussian.conditioning import Gaussian
from mnar_kernels.gaussian.fitting import fit_gaussian
from mnar_kernels.gaussian.mechanisms import MAX_SHIFT
from mnar_kernels.gaussian.patterns import Rows
from mnar_kernels.imputer import Ranges
from mnar_kernels.lowrank.base import check_positive
from mnar_kernels.lowrank.pca import chosen_rank, noise_variance
from mnar_kernels.notes import Note
from mnar_kernels.ppca import moments
from mnar_kernels.ppca.base import PPCABase
from mnar_kernels.scaling import Scaling

ESTIMATORS = {
    "algebraic": moments.algebraic,
    "graphical": moments.graphical,
    "mar": moments.under_mar,
}
# Chosen pivots miss at most this much more than the best observed ones, and are this many.
PIVOT_SLACK, PIVOTS = 0.1, 10
# Pairs are many, so each gets this fraction of `max_sets`.
PAIR_FRACTION = 8


class PPCAMNARImputer(PPCABase):
    """Estimates the MNAR columns' moments from pivots, and fills by equation (13).

    Parameters
    ----------
    mnar : columns whose gaps may depend on anything but the pivots, their own values included.
    pivots : columns on which the mechanism does not depend; they may have gaps by chance. None
        takes every column outside `mnar` to be such, and regresses on the most useful ten.
    rank, noise_variance : None chooses from the data.
    estimator : "algebraic", "graphical" (appendix F), or "mar" (appendix G).
    max_sets : how many sets of `rank` pivots are aggregated, by their median.
    """

    def __init__(
        self,
        mnar: Columns = (),
        pivots: Columns | None = None,
        rank: int | None = None,
        noise_variance: float | None = None,
        *,
        estimator: str = "algebraic",
        max_sets: int = 252,
        scale: bool = True,
        log: Columns = (),
        bounds: Ranges = None,
        random_state: Seed = 0,
    ) -> None:
        self.mnar = mnar
        self.pivots = pivots
        self.rank = rank
        self.noise_variance = noise_variance
        self.estimator = estimator
        self.max_sets = max_sets
        self.scale = scale
        self.log = log
        self.bounds = bounds
        self.random_state = random_state

    def _fit(self, Z: Floats, y: Any) -> None:
        arrays.one_of("estimator", self.estimator, *ESTIMATORS)
        check_positive("noise_variance", self.noise_variance)
        self.converged_, self.n_iter_ = True, 1
        declared = self._working(self.mnar)
        self.masked_ = np.array(sorted(k for k in declared if np.isnan(Z[:, k]).any()), np.intp)
        others = np.setdiff1d(np.arange(Z.shape[1]), self.masked_)
        rank = chosen_rank(Z, self.rank, False, self.random_state, self.notes_)
        pivots = self._pivots(Z, others, rank)
        if self.masked_.size and len(pivots) < rank:
            if self.rank is not None:
                raise ValueError(f"Rank {rank} needs as many pivots, and there are {len(pivots)}.")
            rank = len(pivots)
        self.pivots_ = [arrays.labels(self)[j] for j in self.margins_.scaling.active[pivots]]
        estimate = Gaussian.plain(np.zeros(Z.shape[1]), np.zeros((Z.shape[1],) * 2))
        known = self._moments(Z[:, others], complete_cases=False)
        estimate.mean[others] = known.mean
        estimate.covariance[np.ix_(others, others)] = known.covariance
        if self.masked_.size:
            with np.errstate(divide="ignore", invalid="ignore"):  # the median skips such choices
                self._estimate(Z, estimate, pivots, max(rank, 1))
        self._adopt(estimate, rank, self.noise_variance or noise_variance(Z, rank))

    def _taken_as_mnar(self) -> list[int]:
        return self._working(self.mnar)

    def _pivots(self, Z: Floats, others: Ints, rank: int) -> Ints:
        if self.pivots is not None:
            pivots = np.array(self._working(self.pivots), dtype=np.intp)
            if np.isin(pivots, self.masked_).any():
                raise ValueError("A column cannot be both a pivot and MNAR.")
        else:
            scaled = np.nan_to_num(Z / np.nanstd(Z, axis=0))
            usefulness = np.sum((scaled[:, others].T @ scaled[:, self.masked_]) ** 2, axis=1)
            shares = np.isnan(Z[:, others]).mean(axis=0)
            usable = shares <= np.sort(shares)[: max(rank, 1)].max(initial=0) + PIVOT_SLACK
            pivots = others[usable][np.argsort(-usefulness[usable])[: max(PIVOTS, rank + 2)]]
        if self.masked_.size and not pivots.size:
            raise ValueError("PPCA under MNAR needs a pivot: a column that varies and is not MNAR.")
        return np.sort(pivots)

    def _estimate(self, Z: Floats, estimate: Gaussian, pivots: Ints, rank: int) -> None:
        """Fill in the MNAR columns' entries of `estimate`."""
        rng, S = np.random.default_rng(self.random_state), estimate.covariance
        sets = moments.pivot_sets(len(pivots), rank, self.max_sets, rng)
        rest = np.setdiff1d(np.arange(len(S)), np.r_[pivots, self.masked_])
        of_pivots = Gaussian.plain(estimate.mean[pivots], S[np.ix_(pivots, pivots)])
        for m in self.masked_:
            rows = Z[~np.isnan(Z[:, m])]
            seen = self._moments(rows[:, [m, *pivots]])
            column = self._guarded(m, ESTIMATORS[self.estimator](seen, of_pivots, sets), seen)
            estimate.mean[m], S[m, m] = column.mean, column.variance
            S[m, pivots] = S[pivots, m] = column.covariances
            if self.pivots is None and self.estimator != "mar":
                # These could have been pivots too, so their regressions on m hold in everyone.
                S[m, rest] = S[rest, m] = _slopes(rows[:, m], rows[:, rest]) * column.variance
        pending = rest if self.pivots is not None or self.estimator == "mar" else rest[:0]
        self._estimate_pairs(Z, S, pivots, pending, rank, rng)

    def _estimate_pairs(
        self, Z: Floats, S: Floats, pivots: Ints, rest: Ints, rank: int, rng: np.random.Generator
    ) -> None:
        mar = self.estimator == "mar"
        formula = moments.pair_covariance_under_mar if mar else moments.pair_covariance
        size, at_most = max(rank - 1, 1 - mar), max(self.max_sets // PAIR_FRACTION, 1)
        sets, observed = moments.pivot_sets(len(pivots), size, at_most, rng), ~np.isnan(Z)
        for position, m in enumerate(self.masked_):
            others = np.r_[self.masked_[position + 1 :], rest]
            rows = Z[observed[:, m]]
            # Every column without gaps here has the same complete cases, and so shares one matrix.
            whole = np.isnan(rows).sum(axis=0) == 0
            shared = self._moments(np.where(whole, rows, 0.0)).covariance
            for other in others:
                columns = np.array([m, other, *pivots])
                block = np.ix_(columns, columns)
                if whole[columns].all():
                    value = formula(shared[block], S[block], sets)
                elif (both := ~np.isnan(rows[:, other])).sum() > size + 4:
                    seen = self._moments(rows[:, columns][both])
                    value = formula(seen.covariance, S[block], sets)
                else:
                    value = np.nan
                if np.isnan(value):  # never seen together: the pivots must explain them alone
                    known = S[block]
                    value = float(known[0, 2:] @ np.linalg.lstsq(known[2:, 2:], known[1, 2:])[0])
                limit = np.sqrt(S[m, m] * S[other, other])
                S[m, other] = S[other, m] = min(max(value, -limit), limit)

    def _moments(self, table: Floats, complete_cases: bool = True) -> Gaussian:
        """From the complete rows where that is allowed and keeps half of them, or else by EM."""
        complete = table[~np.isnan(table).any(axis=1)]
        if len(complete) >= len(table) / (2 if complete_cases else 1):
            mean = complete.mean(axis=0)
            return Gaussian.plain(mean, (complete - mean).T @ (complete - mean) / len(complete))
        scaling = Scaling.fit(table)
        fit = fit_gaussian(Rows.summarising(scaling.encode(table)), tol=0.1)
        model, self.converged_ = fit.model, self.converged_ and fit.converged
        to_units = np.eye(table.shape[1])[scaling.active] * scaling.scale[:, None]
        mean = np.nan_to_num(scaling.constant)
        mean[scaling.active] = scaling.centre + scaling.scale * model.mean
        return Gaussian.plain(mean, to_units.T @ model.covariance @ to_units)

    def _guarded(self, m: int, column: moments.Column, seen: Gaussian) -> moments.Column:
        """The estimators divide by m's coefficient, which is noise where no pivot follows m."""
        variance = seen.covariance[0, 0]
        plausible = abs(column.mean - seen.mean[0]) <= MAX_SHIFT * np.sqrt(variance)
        if plausible and 0.1 < column.variance / variance < 1 + MAX_SHIFT**2:
            covariances = np.where(
                np.isnan(column.covariances), seen.covariance[0, 1:], column.covariances
            )
            return column._replace(covariances=covariances)
        name = self._working_names()[m]
        text = (
            f"The pivots say too little about {name}, so its mean and variance are those of its"
            " observed values."
        )
        self.notes_.append(Note(text, "weak_pivots", column=name))
        return moments.Column(seen.mean[0], variance, seen.covariance[0, 1:])

    def _predict(self, Z: Floats) -> tuple[Floats, Floats]:
        """Equation (13) conditions on the columns that are not MNAR."""
        others = Z.copy()
        others[:, self.masked_] = np.nan
        return super()._predict(others)


def _slopes(x: Floats, table: Floats) -> Floats:
    """Each column's regression on x, over the rows that have that column."""
    seen = ~np.isnan(table)
    centred = (x[:, None] - x @ seen / np.maximum(seen.sum(axis=0), 1)) * seen
    return np.nansum(centred * table, axis=0) / np.maximum(np.sum(centred**2, axis=0), 1e-300)
