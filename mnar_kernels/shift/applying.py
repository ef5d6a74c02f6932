"""Moves the gaps of some rows by their columns' shifts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mnar_kernels.arrays import Floats, Mask
from mnar_kernels.gaussian.conditioning import Conditional
from mnar_kernels.gaussian.drawing import class_probabilities
from mnar_kernels.margins import Margins
from mnar_kernels.shift.distribution import ShiftDistribution, tilted

# Keeps the slopes of nearly identical columns from cancelling out.
STEADYING = 0.05


@dataclass(frozen=True)
class Shifts:
    """On the working scale. A category's shift stands under its first indicator."""

    distributions: Mapping[int, ShiftDistribution]
    categories: Sequence[list[int]]
    margins: Margins

    def filled(self, mean: Floats, shifted: Mask) -> Floats:
        """The gaps' means, with the shifts that fills use in the `shifted` cells."""
        moved = mean.copy()
        for k, shift in self.distributions.items():
            rows = np.flatnonzero(shifted[:, k])
            if not shift.in_log_odds:
                moved[rows, k] += shift.used
            elif shift.used:
                group = next(group for group in self.categories if group[0] == k)
                cells = np.ix_(rows, np.array(group))
                low, high = np.transpose([self.margins.working_limits(j) for j in group])
                chances = class_probabilities((mean[cells] - low) / (high - low))
                moved[cells] = low + (high - low) * tilted(chances, shift.used)[:, 1:]
        return moved

    def uncertain(self, filled: Floats, variance: Floats, shifted: Mask) -> tuple[Floats, Floats]:
        """From `filled` means, the mean and variance over each number's whole distribution."""
        mean, variance = filled.copy(), variance.copy()
        for k, shift in self.distributions.items():
            if not shift.in_log_odds:
                rows = shifted[:, k]
                mean[rows, k] += shift.values.mean() - shift.used
                variance[rows, k] = variance[rows, k] * shift.variance_factor + shift.values.var()
        return mean, variance

    def coupling(self, given: Conditional, shifted: Mask) -> Floats:
        """(q, q) how far each number's gaps move, on average, for a unit slope in each other."""
        counts = np.maximum(shifted[:, self._numbers].sum(axis=0), 1)
        moves = [self._tilt(given, shifted, k).sum(axis=0) / counts for k in self._numbers]
        return np.reshape(moves, (len(counts), len(counts))).T

    def drawn(self, place: int, given: Conditional, shifted: Mask, coupling: Floats) -> Floats:
        """(n, p) the moves at one place of the distributions: in SDs, or for levels in log odds.

        A row's gaps move by their conditional covariance times the slopes, so a value that its row
        all but fixes moves little. An even shift would weaken the columns' associations.
        """
        shifts = np.zeros(shifted.shape[1])
        for k, shift in self.distributions.items():
            shifts[k] = shift.values[place % len(shift.values)]
        numbers, moves = self._numbers, np.zeros(shifted.shape)
        steadied = coupling + np.diag(STEADYING * coupling.diagonal() + 1e-9)
        slopes = np.linalg.solve(steadied, shifts[numbers])
        moves[:, numbers] = (shifts[numbers] - coupling @ slopes) * shifted[:, numbers]
        for k, slope in zip(numbers, slopes, strict=True):
            moves[:, numbers] += slope * self._tilt(given, shifted, k)
        shifts[numbers] = 0.0
        return moves + shifts * shifted if shifts.any() else moves

    @property
    def _numbers(self) -> list[int]:
        return [k for k, shift in self.distributions.items() if not shift.in_log_odds]

    def _tilt(self, given: Conditional, shifted: Mask, k: int) -> Floats:
        """(n, q) the numbers' moves for a unit slope in column k."""
        reach = given.times(1.0 * (np.arange(shifted.shape[1]) == k))[:, self._numbers]
        return reach * shifted[:, self._numbers] * shifted[:, [k]]
