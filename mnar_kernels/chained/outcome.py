"""The outcome's model, as the draws of its covariates need it.

The equations only ask how likely a patient's outcome would be at other values of one column. So
another kind of outcome, a bent term or a centre's intercept needs just another `Outcome`.
"""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from mnar_kernels.arrays import Floats, Ints
from mnar_kernels.chained.multinomial import Fit, covariance, fit_multinomial
from mnar_kernels.chained.working import Working

# Log odds beyond which single precision would overflow.
SURE = 80.0


class Outcome(Protocol):
    """`table` is the working table as it stands, with a value in every gap."""

    @property
    def converged(self) -> bool: ...

    def refitted(self, table: Working, weights: Floats) -> Self:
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
    fit: Fit | None = None

    @property
    def converged(self) -> bool:
        return self.fit is None or self.fit.converged

    def refitted(self, table: Working, weights: Floats) -> Self:
        return replace(self, fit=self._fit(table, weights))

    def estimates(self, table: Working) -> Floats:
        beta = self._fit(table, np.ones(len(table.data), np.float32)).coefficients
        U = table.part(self.covariates, table.learning(self.column))
        found = np.full((2, len(table.features)), np.nan)
        found[:, self.covariates] = beta[0], covariance(beta, U, self.prior).diagonal()
        return found

    def depends_on(self, features: Ints) -> bool:
        return bool(np.isin(features, self.covariates).any())

    def log_likelihoods(self, table: Working, rows: Ints, features: Ints, tried: Floats) -> Floats:
        assert self.fit is not None
        beta = np.zeros(len(table.features), np.float32)
        beta[self.covariates] = self.fit.coefficients[0]
        own, beta[features] = beta[features], 0.0
        odds: Floats = np.einsum("f,kfr->kr", own, tried) + (beta @ table.features)[rows]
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

    def _fit(self, table: Working, weights: Floats) -> Fit:
        rows = table.learning(self.column)
        U, events = table.part(self.covariates, rows), self.strata(table)[rows]
        return fit_multinomial(U, events, weights[rows], self.prior, self.fit)
