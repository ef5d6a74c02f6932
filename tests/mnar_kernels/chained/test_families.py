"""A kind of outcome is one class and one row of the table."""

from dataclasses import replace

import numpy as np
import statsmodels.api as sm
from numpy.testing import assert_allclose

from mnar_kernels.chained.families import OUTCOME_MODELS
from mnar_kernels.chained.outcome import OutcomeModel
from mnar_kernels.chained.planning import Roles
from tests.mnar_kernels.chained.test_draws import chains


def poisson(counts, design, weights=None):
    return sm.GLM(counts, design, sm.families.Poisson(), freq_weights=weights).fit()


class CountModel(OutcomeModel):
    is_binary = False

    @staticmethod
    def limiting_rows(table, column):
        return len(table.learning(column))

    def refitted(self, table, weights, rng):
        fit = poisson(table.data[:, self.column], self._design(table).T, weights)
        return replace(self, coefficients=fit.params)

    def _given(self, eta, table, rows):
        return table.data[rows, self.column] * eta - np.exp(eta)

    def _unweighted(self, table):
        fit = poisson(table.data[:, self.column], self._design(table).T)
        return fit.params, fit.bse**2


def test_draws_agree_with_a_kind_of_outcome_that_only_this_test_defines(monkeypatch):
    monkeypatch.setitem(OUTCOME_MODELS, "count", CountModel)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 2))
    counts = rng.poisson(np.exp(X @ [0.7, -0.4]))
    X[rng.random(3000) < 0.5, 0] = np.nan
    roles = Roles(2, methods={0: "normal"}, family="count")
    sampler, draws = chains(np.column_stack([X, counts]), 3, 2, roles)
    # The outcome is no predictor here, so it can only have acted through its likelihood.
    assert sampler.equations[0].predictors.tolist() == [0, 2]
    slopes = [poisson(counts, sm.add_constant(draw.values[:, :2])).params[1:] for draw in draws]
    assert_allclose(np.mean(slopes, axis=0), [0.7, -0.4], atol=0.06)
