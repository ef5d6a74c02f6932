"""New patients' predictions under a fitted model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mnar_kernels.arrays import Floats, Ints, Mask
from mnar_kernels.gaussian.centre_means import CentreMeans
from mnar_kernels.gaussian.conditioning import Gaussian
from mnar_kernels.regression.likelihood import Expected
from mnar_kernels.regression.problem import Block, Curves, Setting
from mnar_kernels.scaling import Scaling
from mnar_kernels.splines import Spline

# In one block of patients, without curves and with them.
CELLS, BENT_CELLS = 1_000_000, 100_000
# A bent column's risk is averaged over this many of its equally likely shifts.
SHIFTS = 16


class Context(NamedTuple):
    """Where a link's rows stand in their block, should it need more than their linear predictor."""

    expected: Expected
    reach: Floats
    places: Ints  # of the centres
    rows: Ints | slice = slice(None)


# From the linear predictor's mean and variance, the average of what is predicted.
Link = Callable[[Floats, Floats, Context], Floats]


def linear_predictor(mean: Floats, _variance: Floats, _context: Context) -> Floats:
    return mean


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
    link: Link

    def risks(
        self, matrix: Floats, unshifted: Mask, centres: Any = None, offsets: Floats | None = None
    ) -> Floats:
        """The link's average for each patient, with any `offsets` added to the linear predictor."""
        n = len(matrix)
        places = self.centres.places(centres, n) if self.centres else np.full(n, -1)
        given: tuple[Any, ...] = (
            matrix,
            unshifted,
            places,
            np.zeros(n) if offsets is None else offsets,
        )
        size = max((BENT_CELLS if self.splines else CELLS) // matrix.shape[1], 1)
        parts = [slice(first, first + size) for first in range(0, n, size)]
        return np.concatenate([self._risks(*(own[rows] for own in given)) for rows in parts])

    def _risks(self, matrix: Floats, unshifted: Mask, places: Ints, offsets: Floats) -> Floats:
        Z, marks = self.scaling.encode(matrix), unshifted[:, self.scaling.active]
        block = Block.of(Z, np.ones(len(Z), dtype=bool), marks, places)
        curves = Curves(self.splines, self.gaussian) if self.splines else None
        means = self.centres.effects if self.centres else None
        expected = Setting(self.gaussian, self.shifts, self.was_missing, curves, means).expected(
            block
        )
        owner = expected.owner
        mean, variance, reach = expected.predictor(self.beta)
        offset, sd = self.intercepts[places[owner]].T
        offset = offset + offsets[owner]
        shifted, context = block.shifted[owner], Context(expected, reach, places[owner])
        mean, variance = mean + offset, variance + sd**2 + self._by_straight_shifts(shifted)
        event = np.array(self.link(mean, variance, context))
        bent = [spline.column for spline in self.splines]
        rows = np.flatnonzero(shifted[:, bent] @ self.deviations[:, bent].any(axis=0))
        if rows.size:
            moves = self._by_bent_shifts(expected, shifted, rows)
            own = context._replace(rows=rows)
            event[rows] = np.mean(
                [self.link(mean[rows] + m, variance[rows], own) for m in moves], 0
            )
        if expected.points and expected.weights is not None:
            event = np.add.reduceat(expected.weights * event, expected.points.starts)
        return event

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
