"""Asks whether a column's own value could be the only cause of its gaps.

That is a cheap screen for the columns that nobody declared, and it gives the BICs of the table of
mechanisms. No fill rests on it: `mnar_kernels.shift` estimates a declared column's shift.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from mnar_kernels.arrays import Floats, Mask
from mnar_kernels.gaussian.conditioning import condition
from mnar_kernels.gaussian.evidence import Evidence, compare_mechanisms
from mnar_kernels.gaussian.fitting import fit_gaussian
from mnar_kernels.gaussian.patterns import Rows
from mnar_kernels.samples import FOR_CHOICES, sample_of, sample_rows

# Self-masking must beat "no tilt" and "one driver" by this much BIC.
MARGIN = 2.0
# Real relations curve, and that misfit grows with the evidence for any tilt at all. So the lead
# over "one driver" must also be this share of the lead over "no tilt".
MISFIT = 0.02
MIN_GAPS = 10
# With fewer undeclared drivers, declared columns are drivers too.
MIN_DRIVERS = 3
# With many more, the BIC's penalty would hand self-masking the win over "all drivers".
MAX_DRIVERS = 25
# The plausibility guard. Shifts are in SDs of the observed values.
MAX_SHIFT = 4.0
MAX_SHIFT_ERROR = 0.5
MAX_OUTSIDE = 0.05
# A longer table is checked on this many of its rows, if they hold this many of each column's gaps.
ENOUGH_ROWS, ENOUGH_GAPS = 25_000, 1000


@dataclass(frozen=True)
class Verdict:
    """`objection` completes "…, but", and is empty where the data support self-masking."""

    objection: str
    evidence: Evidence | None = None
    driver: str | None = None


class MechanismCheck:
    """Checks the columns of a standardised table, one at a time."""

    def __init__(
        self,
        Z: Floats,
        outcome: Floats | None,
        names: Sequence[str],
        declared: Collection[int],
        derived: Collection[int],
        categories: Sequence[list[int]] = (),
    ) -> None:
        self.categories = {k: group for group in categories for k in group}
        self.declared, self.derived = declared, derived
        self.p = Z.shape[1]
        rows = sample_rows(len(Z), ENOUGH_ROWS)
        gaps = np.isnan(Z[rows][:, list(declared)]).sum(axis=0)
        if np.any((gaps < ENOUGH_GAPS) & np.isnan(Z[:, list(declared)]).any(axis=0)):
            rows = slice(None)
        self.rows = rows
        self.table = Z[rows] if outcome is None else np.column_stack([Z[rows], outcome[rows]])
        self.names = [*names, *["the outcome"] * (self.table.shape[1] - self.p)]
        self.missing = np.isnan(self.table)
        self.zeroed = np.where(self.missing, 0.0, self.table)
        self.cross = self.zeroed.T @ self.zeroed
        self._filled: dict[tuple[int, ...], Floats] = {}
        self.converged = True

    def verdict(self, j: int, limits: Floats) -> Verdict:
        """`limits` is the column's range on the working scale."""
        gaps = np.ascontiguousarray(self.missing[:, j])
        if j in self.derived:
            return Verdict("it follows exactly from other columns")
        if gaps.sum() < MIN_GAPS:
            return Verdict("it has too few gaps to tell")
        candidates = self._candidates(j, gaps)
        drivers = [k for k in candidates if k not in self.declared]
        if sum(k < self.p for k in drivers) < MIN_DRIVERS:
            drivers = candidates
        evidence, driver = self._compare(j, gaps, drivers, careful=j in self.declared)
        if evidence is None:
            return Verdict("too little else is observed beside it to test that")
        objection = _objection(evidence, driver) or implausibility(
            evidence.shift, evidence.shift_error, evidence.expected, limits
        )
        if not objection and j in self.declared and drivers != candidates:
            # A declared column is a poor witness, having gaps too, but may be the cause.
            wider, candidate = self._compare(j, gaps, candidates, careful=False)
            if wider and wider.over_single < -MARGIN:
                return Verdict(f"{candidate} explains its gaps better", evidence, candidate)
        return Verdict(objection, evidence, driver)

    def siblings(self, j: int) -> list[int]:
        """The column, or all the indicators of its category."""
        return self.categories.get(j, [j])

    def drivers(self, j: int, gaps: Mask, most: int) -> tuple[Floats, int]:
        """The most relevant other columns, completed, and how many of the last are the outcome."""
        candidates = self._candidates(j, gaps)
        first = sorted(candidates, key=lambda k: k < self.p)
        chosen = tuple(sorted(first[:most]))
        return self._completed(chosen), sum(k >= self.p for k in chosen)

    def _candidates(self, j: int, gaps: Mask) -> list[int]:
        """Columns observed in half of the rows with the gap, the most relevant first."""
        seen = self.missing[gaps].mean(axis=0) <= 0.5
        with_gap = self.zeroed[gaps].sum(axis=0) ** 2 / (gaps.sum() * (1 - gaps.mean()))
        with_column = self.cross[j] ** 2 / self.cross[j, j]
        order = np.argsort(-(with_gap + with_column), kind="stable").tolist()
        return [k for k in order if seen[k] and k != j and k not in self.derived]

    def _compare(
        self, j: int, gaps: Mask, drivers: list[int], *, careful: bool
    ) -> tuple[Evidence | None, str | None]:
        chosen = tuple(sorted(drivers[:MAX_DRIVERS]))
        if not chosen:
            return None, None
        # Evidence that cannot make a column MNAR can make do with means in the drivers' gaps.
        table = self._completed(chosen) if careful else self.zeroed.take(chosen, axis=1)
        evidence = compare_mechanisms(self.zeroed[:, j].copy(), gaps, table)
        return evidence, self.names[chosen[evidence.driver]] if evidence else None

    def _completed(self, drivers: tuple[int, ...]) -> Floats:
        """The drivers' gaps are filled from each other, never from the column on trial."""
        if drivers not in self._filled:
            table = self.table.take(drivers, axis=1)
            if np.isnan(table).any():
                sample = Rows.summarising(sample_of(table, FOR_CHOICES))
                fit = fit_gaussian(sample, tol=0.5)
                self.converged &= fit.converged
                table = condition(fit.model, Rows.of(table)).means()
            self._filled = {drivers: table}
        return self._filled[drivers]


def implausibility(shift: float, error: float, expected: Floats, limits: Floats) -> str:
    """The guard's objection to a fitted shift, or nothing."""
    outside = np.mean((expected < limits[0]) | (expected > limits[1]))
    if error > MAX_SHIFT_ERROR:
        return f"the other columns say too little about its shift (standard error {error:.2g} SD)"
    if abs(shift) > MAX_SHIFT:
        return f"a shift of {shift:+.1f} SD is not plausible"
    if outside > MAX_OUTSIDE:
        return f"that would push {outside:.0%} of its filled values outside its possible range"
    return ""


def _objection(evidence: Evidence, driver: str | None) -> str:
    lead = max(MARGIN, MISFIT * evidence.over_none)
    if evidence.over_none >= MARGIN and evidence.over_single >= lead and evidence.over_all > 0:
        return ""
    # The objection names the strongest other candidate.
    if evidence.over_none <= min(evidence.over_single, evidence.over_all):
        return "rows with and without the gap look alike"
    if evidence.over_single <= evidence.over_all or evidence.over_all > 0:
        return f"{driver} explains its gaps {'better' if evidence.over_single < 0 else 'as well'}"
    return f"its gaps are better explained by several other columns, {driver} above all"
