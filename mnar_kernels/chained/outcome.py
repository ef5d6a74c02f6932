"""The outcome's model, as the draws of its covariates need it.

The equations only ask how likely a patient's outcome would be at other values of one column. So
another kind of outcome needs just another `Outcome`.
"""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from mnar_kernels.arrays import Floats, Ints
from mnar_kernels.chained.intercepts import redrawn_log_odds
from mnar_kernels.chained.multinomial import Fit, covariance, fit_multinomial, log_chances
from mnar_kernels.chained.working import Working
from mnar_kernels.splines import Spline

# Log odds beyond which single precision would overflow.
SURE = 80.0


class Outcome(Protocol):
    """`table` is the working table as it stands, with a value in every gap."""

    @property
    def converged(self) -> bool: ...

    def refitted(self, table: Working, weights: Floats, rng: np.random.Generator) -> Self:
        """Fitted again, with one weight for each row of the table."""

    def estimates(self, table: Working) -> Floats:
        """(2, features) the coefficients and their variances, without weights; else NaN."""

    def depends_on(self, features: Ints) -> bool: ...

    def log_likelihoods(self, table: Working, rows: Ints, features: Ints, tried: Floats) -> Floats:
        """(K, r) for some rows, had the features the values `tried`: (K, features, r or 1)."""

    def strata(self, table: Working) -> Ints:
        """(n,) small whole numbers. A gap takes its donors from its own stratum."""


@dataclass(frozen=True)
class LogisticOutcome:
    column: int  # of the data
    feature: int
    covariates: Ints  # features, the ones first
    prior: Floats
    splines: list[Spline]
    fit: Fit | None = None
    effects: Floats | None = None  # (2, centres) their intercepts, below a row of zeros

    @property
    def converged(self) -> bool:
        return self.fit is None or self.fit.converged

    def refitted(self, table: Working, weights: Floats, rng: np.random.Generator) -> Self:
        U, rows = self._design(table), table.learning(self.column)
        fit = self._fit(table, U, weights)
        if table.centres is None:
            return replace(self, fit=fit)
        effects = redrawn_log_odds(
            table.no_effects(2) if self.effects is None else self.effects,
            table.centres[rows],
            self.strata(table)[rows],
            lambda tried: log_chances(fit.coefficients, U, table.offsets(tried, rows)),
            rng,
        )
        return replace(self, fit=fit, effects=effects)

    def estimates(self, table: Working) -> Floats:
        U, size = self._design(table), len(self.covariates)
        beta = self._fit(table, U, np.ones(len(table.data), np.float32)).coefficients
        found = np.full((2, len(table.features)), np.nan)
        found[:, self.covariates] = (
            beta[0, :size],
            covariance(beta, U, self.prior).diagonal()[:size],
        )
        return found

    def depends_on(self, features: Ints) -> bool:
        return bool(np.isin(features, self.covariates).any())

    def log_likelihoods(self, table: Working, rows: Ints, features: Ints, tried: Floats) -> Floats:
        assert self.fit is not None
        coefficients, beta = self.fit.coefficients[0], np.zeros(len(table.features), np.float32)
        beta[self.covariates] = coefficients[: len(self.covariates)]
        own, beta[features] = beta[features], 0.0
        odds: Floats = np.einsum("f,kfr->kr", own, tried) + (beta @ table.features)[rows]
        odds += table.offsets(self.effects, rows)[-1]
        first = len(self.covariates)
        for spline in self.splines:
            feature, slopes = (
                1 + spline.column,
                coefficients[first : (first := first + spline.size)],
            )
            shifts, line = table.coming_shifts(feature, rows), coefficients[self._place(feature)]
            values = tried[:, 0] if features[0] == feature else table.features[feature, rows]
            odds += line * shifts + spline.terms(values + shifts) @ slopes
        odds *= 1 - 2 * self.strata(table)[rows]
        # Minus log(1 + exp(odds)), in place; np.logaddexp is ten times slower.
        np.exp(np.minimum(odds, SURE, out=odds), out=odds)
        odds += 1
        return np.negative(np.log(odds, out=odds), out=odds)

    def strata(self, table: Working) -> Ints:
        events = table.features[self.feature] > np.float32(
            table.layout.ends[:, self.feature].mean()
        )
        return events.view(np.int8)

    def _place(self, feature: int) -> int:
        return int(np.flatnonzero(self.covariates == feature)[0])

    def _design(self, table: Working) -> Floats:
        """A bent column is taken with its shifts. A line's hardly change what the outcome tells."""
        rows = table.learning(self.column)
        U, bends = table.part(self.covariates, rows), []
        for spline in self.splines:
            values = U[self._place(1 + spline.column)]
            values += table.coming_shifts(1 + spline.column, rows)
            bends.append(spline.terms(values).T)
        return np.vstack([U, *bends], dtype=U.dtype) if bends else U

    def _fit(self, table: Working, U: Floats, weights: Floats) -> Fit:
        rows = table.learning(self.column)
        events, offsets = self.strata(table)[rows], table.offsets(self.effects, rows)
        return fit_multinomial(U, events, weights[rows], self.prior, self.fit, offsets)
