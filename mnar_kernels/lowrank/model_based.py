"""The model-based EM: a low-rank signal, Gaussian noise, and self-masking in some columns.

It minimises σ² × minus the observed log-likelihood + penalty × nuclear norm, so that the penalty
means what it does in softImpute. The M-step for Θ soft-thresholds the table whose gaps hold
E[y | missing], which makes each EM iteration one step of the shared proximal solver.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from mnar_kernels import arrays
from mnar_kernels.arrays import Columns, Floats, Ints, Mask, Seed
from mnar_kernels.imputer import Ranges
from mnar_kernels.lowrank import tuning
from mnar_kernels.lowrank.anchoring import fill_means, plausible_fill_means, slope_factors
from mnar_kernels.lowrank.base import LowRankImputer, check_positive
from mnar_kernels.lowrank.pca import chosen_rank, noise_variance
from mnar_kernels.lowrank.placing import place
from mnar_kernels.lowrank.proximal import Minimum, minimise
from mnar_kernels.lowrank.self_masking import SelfMasking
from mnar_kernels.lowrank.soft import soft_impute
from mnar_kernels.notes import Note
from mnar_kernels.quadrature import Nodes

EStep = Callable[[SelfMasking, Floats, Ints], Iterator[Nodes]]

# The mechanism is settled once no parameter moves by more than this many times `tol`.
MECHANISM_TOLERANCE = 30
# Cross-validation can only hide observed cells, which lie nearer the centre than self-masked ones
# and so mind shrinkage less. The lightest penalty within this share of the best is taken.
SLACK = 0.05
ANCHORINGS = 8


class LowRankMNARImputer(LowRankImputer):
    """Fills a self-masked gap with its expectation given that it is missing.

    Parameters
    ----------
    mnar : the self-masked columns. They are taken at their word; all other gaps are MAR.
    penalty, noise_variance : in the units of the matrix that is fitted; None chooses from the data.
        A chosen penalty also keeps the slopes from running away; a given one is the paper's fit.
    e_step : "quadrature", or the paper's "sir" with `n_samples` draws for each cell.
    link : "logit" or "probit".

    Attributes
    ----------
    slopes_ : by column, the change in the link's argument per unit of the matrix that is fitted.
    """

    def __init__(
        self,
        mnar: Columns = (),
        penalty: float | None = None,
        noise_variance: float | None = None,
        e_step: str = "quadrature",
        link: str = "logit",
        *,
        n_samples: int = 1000,
        center: bool = True,
        scale: bool = True,
        tol: float = 1e-4,
        max_iter: int = 3000,
        log: Columns = (),
        bounds: Ranges = None,
        random_state: Seed = 0,
    ) -> None:
        self.mnar = mnar
        self.penalty = penalty
        self.noise_variance = noise_variance
        self.e_step = e_step
        self.link = link
        self.n_samples = n_samples
        self.center = center
        self.scale = scale
        self.tol = tol
        self.max_iter = max_iter
        self.log = log
        self.bounds = bounds
        self.random_state = random_state

    def _fit(self, Z: Floats, y: Any) -> None:
        arrays.one_of("e_step", self.e_step, "quadrature", "sir")
        arrays.one_of("link", self.link, "logit", "probit")
        check_positive("penalty", self.penalty)
        check_positive("noise_variance", self.noise_variance)
        gaps, seed = np.isnan(Z), self.random_state
        columns = np.array(
            [k for k in sorted(self._working(self.mnar)) if gaps[:, k].any()], np.intp
        )
        self.noise_variance_ = self.noise_variance or noise_variance(
            Z, chosen_rank(Z, None, False, seed, self.notes_)
        )
        self.masking_ = SelfMasking.flat(Z, gaps, columns, self.link, self.noise_variance_)
        self.penalty_ = self.penalty or tuning.tuned_penalty(
            Z, self.center, self._path, seed, SLACK
        )
        em = _EM(Z, gaps, self.masking_, self._e_step())
        start = soft_impute(Z, self.penalty_, self.center).theta
        # Resampling never comes quite to rest: a draw that changes sides moves a mean by 1/n.
        tol = self.tol if self.e_step == "quadrature" else max(self.tol, 1 / self.n_samples)
        run = partial(
            em.run, penalty=self.penalty_, center=self.center, tol=tol, max_iter=self.max_iter
        )
        anchored = self.penalty is None and columns.size
        self._adopt(Z, self._anchored(em, run, start) if anchored else run(start))
        self.masking_ = em.masking
        labels = [arrays.labels(self)[j] for j in self.margins_.scaling.active[columns]]
        self.slopes_ = dict(
            zip(labels, (em.masking.slopes / em.masking.scales).tolist(), strict=True)
        )

    def _anchored(self, em: "_EM", run: Callable[[Floats], Minimum], start: Floats) -> Minimum:
        Z, columns = em.Z, em.masking.columns
        under_mar, plausible = fill_means(Z, start, columns), plausible_fill_means(Z, columns)
        minimum = run(start)
        for _ in range(ANCHORINGS):
            completed = minimum.theta.copy()
            completed[em.cells] = em.masking.expected(completed[em.cells], em.mechanism)
            factors = slope_factors(fill_means(Z, completed, columns), under_mar, plausible)
            if np.all(factors == 1):
                break
            em.masking = em.masking.flattened(factors)
            minimum = run(minimum.theta)
        if held := [self._working_names()[k] for k in columns[np.isfinite(em.masking.limits[0])]]:
            text = (
                f"The self-masking of {', '.join(held)} was held flatter than its best fit, which"
                " put the filled values further out than the other columns support."
            )
            self.notes_.append(Note(text, "slope_flattened"))
        return minimum

    def _e_step(self) -> EStep:
        if self.e_step == "quadrature":
            return SelfMasking.by_quadrature
        seed = int(np.random.default_rng(self.random_state).integers(2**32))
        return lambda masking, theta, a: masking.by_resampling(theta, a, self.n_samples, seed)

    def _path(self, table: Floats, hidden: Mask, penalties: Floats) -> Iterator[Floats]:
        """A hidden cell's value is predicted given that it was observed."""
        columns, theta = self.masking_.columns, soft_impute(table, penalties[0], self.center).theta
        rows, a = np.nonzero(hidden[:, columns])
        for penalty in penalties:
            # Each starts flat: a slope that was fitted under a heavier penalty can have any sign.
            em = _EM(table, np.isnan(table) & ~hidden, self.masking_, SelfMasking.by_quadrature)
            theta = soft_impute(table, penalty, self.center, start=theta).theta
            predicted = em.run(
                theta, penalty, self.center, 2 * tuning.TOLERANCE, tuning.MAX_ITER
            ).theta
            predicted[rows, columns[a]] = em.masking.expected(predicted[rows, columns[a]], a, -1.0)
            yield predicted

    def _taken_as_mnar(self) -> list[int]:
        return self._working(self.mnar)

    def _signal(self, Z: Floats) -> Floats:
        masking = self.masking_

        def loss(rows: Ints, theta: Floats) -> tuple[Floats, Floats, Floats]:
            slope, curvature = np.nan_to_num(theta - Z[rows]), 1.0 * ~np.isnan(Z[rows])
            value = slope**2 / 2
            i, a = np.nonzero(np.isnan(Z[rows][:, masking.columns]))
            cells = i, masking.columns[a]
            parts = masking.log_chance(theta[cells], a)
            value[cells], slope[cells], curvature[cells] = -masking.noise * np.array(parts)
            return value, slope, np.maximum(curvature, 0.0)

        return place(self.factors_, len(Z), loss)

    def _predict(self, Z: Floats) -> tuple[Floats, Floats]:
        mean, variance = super()._predict(Z)
        rows, a = np.nonzero(np.isnan(Z[:, self.masking_.columns]))
        cells = rows, self.masking_.columns[a]
        mean[cells] = self.masking_.expected(mean[cells], a)
        return mean, variance


class _EM:
    """`masked` marks the gaps that the mechanism made; any other NaN is ignorable."""

    def __init__(self, Z: Floats, masked: Mask, masking: SelfMasking, e_step: EStep) -> None:
        self.Z, self.missing, self.masking, self.e_step = Z, np.isnan(Z), masking, e_step
        rows, self.mechanism = np.nonzero(masked[:, masking.columns])
        self.cells = rows, masking.columns[self.mechanism]
        values = (Z[:, masking.columns] - masking.centres) / masking.scales
        self.seen = np.nonzero(~np.isnan(values))[1], values[~np.isnan(values)]
        self.moved = np.inf

    def run(
        self, start: Floats, penalty: float, center: bool, tol: float, max_iter: int
    ) -> Minimum:
        # With a flat mechanism the first step leaves Θ where softImpute put it, so a rule that
        # watched Θ alone would stop there and return the MAR answer.
        return minimise(
            self._iterate,
            start,
            penalty,
            center=center,
            tol=tol,
            max_iter=max_iter,
            settled=lambda: self.moved <= MECHANISM_TOLERANCE * tol,
        )

    def _iterate(self, theta: Floats) -> Floats:
        before, a = self.masking, self.mechanism
        expected, points = np.empty(len(a)), []
        for which, values, weights in self.e_step(before, theta[self.cells], a):
            expected[which] = np.einsum("ij,ij->i", values, weights)
            points.append((a[which], values, weights))
        self.masking = before.newton_step(points, self.seen)
        changes = [self.masking.offsets - before.offsets, self.masking.slopes - before.slopes]
        self.moved = float(np.abs(changes).max(initial=0.0))
        completed = np.where(self.missing, theta, self.Z)
        completed[self.cells] = before.centres[a] + before.scales[a] * expected
        return completed
