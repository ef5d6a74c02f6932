"""The second opinion on a method's fills, and what replaces them where they fail it.

A fit can run away, or overfit a small table, and still look finished. So its fills f are set
beside a Gaussian whose correlations are shrunk towards zero, which can do neither. If that
Gaussian gives a gap the mean m and variance v, and the column's observed mean is c, then

    the method's expected squared error is (f - m)² + v,    and the mean's is (c - m)² + v.

A column in which the method's is clearly the larger is filled with m instead. A method that
models self-masking is also let off where the data show a shift that would explain its fills.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mnar_kernels.arrays import Floats, Ints
from mnar_kernels.gaussian.conditioning import Gaussian, condition
from mnar_kernels.gaussian.coordinates import Prior
from mnar_kernels.gaussian.fitting import EM_STEPS, em_step, refit
from mnar_kernels.gaussian.mechanisms import MAX_SHIFT, MAX_SHIFT_ERROR
from mnar_kernels.gaussian.patterns import Rows
from mnar_kernels.margins import Margins

# A method's expected error may be this many times the mean's.
TOLERATED = 1.15
# In standard errors. The second opinion need only be rough.
TOLERANCE = 0.3
# A column with fewer gaps than this is also tried on a share of its observed cells.
ENOUGH_GAPS, TRIED_SHARE = 30, 0.2
# In standard errors: a column's shift counts where it is clear, and then others' where likely.
CLEAR, LIKELY = 3.0, 1.0
# A method is let off if a shift this many standard errors larger would explain its fills.
LEEWAY = 2.0


@dataclass(frozen=True)
class Fallback:
    """A shrunken Gaussian on the working scale, and the columns that it fills."""

    gaussian: Gaussian
    shifts: Floats  # (p,) of the self-masked columns' missing values
    errors: Floats  # (p,) the shifts' standard errors, and zero where there is no shift
    columns: Ints

    @classmethod
    def fit(cls, Z: Floats, mean: Floats, sd: Floats, masked: Sequence[int]) -> "Fallback":
        """For every column. `mean` and `sd` (p,) are of all the observed values.

        The `masked` columns may be self-masked.
        """
        count = _ridge((Z - mean) / sd)
        model, rows = Gaussian.plain(mean, np.diag(sd**2)), Rows.summarising(Z)
        prior = Prior(count, count * model.covariance)
        for _ in range(EM_STEPS):
            model = em_step(condition(model, rows, sums_only=True), prior)
        model = refit(rows, model, prior, TOLERANCE).model
        shifts, errors = np.zeros(len(mean)), np.full(len(mean), np.inf)
        for k in masked:
            shifts[k], errors[k] = _shift(model, Z, k)
        strength = np.abs(shifts) / errors
        clear = (strength > CLEAR) & (errors < MAX_SHIFT_ERROR * sd)
        shifts = np.where(clear.any() & (strength > LIKELY), shifts, 0.0)
        shifts = np.clip(shifts, -MAX_SHIFT * sd, MAX_SHIFT * sd)
        errors = np.where(shifts == 0, 0.0, np.minimum(errors, MAX_SHIFT_ERROR * sd))
        return cls(model, shifts, errors, np.arange(len(mean)))

    def predict(self, Z: Floats) -> tuple[Floats, Floats]:
        """Mean and variance of each gap, both shaped like Z."""
        given = condition(self.gaussian, Rows.of(Z))
        return given.means() + self.shifts, given.variances()

    def unusable(self, trial: Floats, fills: Floats, margins: Margins) -> list[int]:
        """The columns in which a method's `fills` of the gaps in `trial` fail, shifted or not."""
        failed = self._worse_than_the_mean(trial, fills, margins)
        if failed and self.shifts.any():
            larger = self.shifts + LEEWAY * np.sign(self.shifts) * self.errors
            for shifts in (np.zeros(len(larger)), larger):
                failed &= replace(self, shifts=shifts)._worse_than_the_mean(trial, fills, margins)
        return sorted(failed)

    def only(self, columns: Sequence[int], shifted: Sequence[int]) -> "Fallback":
        """For just these columns, and with just the `shifted` columns' shifts."""
        kept = np.isin(np.arange(len(self.shifts)), shifted)
        return Fallback(
            self.gaussian, self.shifts * kept, self.errors * kept, np.array(columns, dtype=np.intp)
        )

    def _worse_than_the_mean(self, trial: Floats, fills: Floats, margins: Margins) -> set[int]:
        (mean, variance), scaling, failed = self.predict(trial), margins.scaling, set()
        expected = margins.fills(np.isnan(trial), mean, variance)
        for k in self.columns.tolist():
            gaps = np.isnan(trial[:, k])
            seen = scaling.decode(trial[~gaps, k], k)
            if not gaps.any() or len(seen) < 2:
                continue
            noise = variance[gaps, k].mean() / self.gaussian.covariance[k, k] * seen.var()
            error, plain = (
                np.mean((guess - expected[gaps, k]) ** 2) + noise
                for guess in (fills[gaps, k], seen.mean())
            )
            if not error <= TOLERATED * plain:  # which a fill that is not finite also fails
                failed.add(k)
        return failed


def with_trial_gaps(Z: Floats) -> Floats:
    """Z with more gaps in its well observed columns, which new rows may lack all the same."""
    few = np.isnan(Z).sum(axis=0) < ENOUGH_GAPS
    return np.where(few & (np.random.default_rng(0).random(Z.shape) < TRIED_SHARE), np.nan, Z)


def _ridge(standard: Floats) -> float:
    """In rows, by the share of the squared correlations that chance alone would give."""
    seen, values = 1.0 * ~np.isnan(standard), np.nan_to_num(standard)
    pairs = np.triu_indices(standard.shape[1], 1)
    counts = np.maximum((seen.T @ seen)[pairs], 1)
    squares = np.minimum(((values.T @ values)[pairs] / counts) ** 2, 1)
    by_chance = np.sum((1 - squares) ** 2 / counts) / max(squares.sum(), 1e-12)
    share = min(by_chance, 0.95)
    return max(1.0, float(len(standard) * share / (1 - share)))


def _shift(model: Gaussian, Z: Floats, k: int) -> tuple[float, float]:
    """With its standard error.

    Self-masking moves a column's prediction from the others, and in proportion its residual.
    """
    gaps, others = np.isnan(Z[:, k]), Z.copy()
    if min(gaps.sum(), (~gaps).sum()) < 2:
        return 0.0, np.inf
    others[:, k] = np.nan
    given = condition(model, Rows.of(others))
    predicted = given.means()[:, k]
    hidden, seen = predicted[gaps], predicted[~gaps]
    noise = given.variances()[gaps, k].mean()
    spread = (len(hidden) * hidden.var() + len(seen) * seen.var()) / (len(Z) - 2) + 1e-12 * noise
    error = np.sqrt(spread * (1 / len(hidden) + 1 / len(seen)))
    return float(noise / spread * (hidden.mean() - seen.mean())), float(noise / spread * error)
