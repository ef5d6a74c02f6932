"""New patients' risks under a fitted model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from mnar_kernels.arrays import Floats, Ints, Mask
from mnar_kernels.gaussian.centre_means import CentreMeans
from mnar_kernels.gaussian.conditioning import Gaussian
from mnar_kernels.logistic.likelihood import Expected
from mnar_kernels.logistic.problem import Block, Curves, expect_block
from mnar_kernels.quadrature import logistic_normal
from mnar_kernels.scaling import Scaling
from mnar_kernels.splines import Spline

PREDICTION_DRAWS = 1000
# In one block of patients, without curves and with them.
CELLS, BENT_CELLS = 1_000_000, 100_000
# A bent column's risk is averaged over this many of its equally likely shifts.
SHIFTS = 16


@dataclass(frozen=True)
class Scorer:
    """On the working scale."""

    scaling: Scaling
    gaussian: Gaussian
    beta: Floats
    shifts: Floats
    deviations: Floats  # (m, p) equally likely differences from the shifts
    was_missing: Ints
    splines: list[Spline]
    centres: CentreMeans | None
    intercepts: Floats  # (centres + 1, 2) each one's mean and SD; the last is a new centre's
    rule: str = "integrate"

    def risks(self, matrix: Floats, unshifted: Mask, centres: Any = None) -> Floats:
        n = len(matrix)
        places = self.centres.places(centres, n) if self.centres else np.full(n, -1)
        size = max((BENT_CELLS if self.splines else CELLS) // matrix.shape[1], 1)
        parts = [slice(first, first + size) for first in range(0, n, size)]
        return np.concatenate([self._risks(matrix[r], unshifted[r], places[r]) for r in parts])

    def _risks(self, matrix: Floats, unshifted: Mask, places: Ints) -> Floats:
        Z, marks = self.scaling.encode(matrix), unshifted[:, self.scaling.active]
        block = Block.of(Z, np.ones(len(Z), dtype=bool), marks, places)
        curves = Curves(self.splines, self.gaussian) if self.splines else None
        means = self.centres.effects if self.centres else None
        expected = expect_block(self.gaussian, block, self.shifts, self.was_missing, curves, means)
        owner = expected.points.owner if expected.points else slice(None)
        mean, variance, _ = expected.predictor(self.beta)
        offset, sd = self.intercepts[places[owner]].T
        shifted = block.shifted[owner]
        mean, variance = mean + offset, variance + sd**2 + self._by_straight_shifts(shifted)
        event = self._averaged(mean, variance)
        bent = [spline.column for spline in self.splines]
        rows = np.flatnonzero(shifted[:, bent] @ self.deviations[:, bent].any(axis=0))
        if rows.size:
            moves = self._by_bent_shifts(expected, shifted, rows)
            event[rows] = np.mean(
                [self._averaged(mean[rows] + m, variance[rows]) for m in moves], 0
            )
        if expected.points and expected.weights is not None:
            event = np.add.reduceat(expected.weights * event, expected.points.starts)
        return np.minimum(event, 1.0)

    def _by_straight_shifts(self, shifted: Mask) -> Floats | float:
        """What the spread of the other columns' shifts adds to the linear predictor's variance."""
        moves = self.deviations * self.beta[1 : 1 + len(self.shifts)]
        moves[:, [spline.column for spline in self.splines]] = 0.0
        if not (varied := moves.any(axis=0)).any():
            return 0.0
        gaps, spread = shifted[:, varied], np.atleast_2d(np.cov(moves[:, varied].T, bias=True))
        added: Floats = np.maximum(np.sum(gaps @ spread * gaps, axis=1), 0.0)
        return added

    def _by_bent_shifts(self, expected: Expected, shifted: Mask, rows: Ints) -> Floats:
        """(shifts, rows) equally likely moves of the linear predictor."""
        deviations = self.deviations[:SHIFTS] - self.deviations[:SHIFTS].mean(axis=0)
        moves = np.zeros((len(deviations), len(rows)))
        first = 1 + len(self.shifts) + len(self.was_missing)
        for spline in self.splines:
            k, own = spline.column, self.beta[first : (first := first + spline.size)]
            if deviations[:, k].any():
                z, step = expected.design[rows, 1 + k], deviations[:, k, None] * shifted[rows, k]
                moves += self.beta[1 + k] * step + (spline.terms(z + step) - spline.terms(z)) @ own
        return moves

    def _averaged(self, mean: Floats, variance: Floats) -> Floats:
        if self.rule == "integrate":
            return np.exp(logistic_normal(mean, variance, order=1)[0])
        # Every row gets the same draws, so that its answer does not depend on its batch.
        draws = np.random.default_rng(0).standard_normal(PREDICTION_DRAWS // 2)
        scores, sd = (0.0,) if self.rule == "map" else (*draws, *-draws), np.sqrt(variance)
        return np.asarray(sum(expit(mean + sd * z) for z in scores) / len(scores))
