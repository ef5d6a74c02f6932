"""A yes or no, whose log odds are the linear predictor."""

from dataclasses import dataclass

import numpy as np

from mnar_kernels.arrays import Floats, Mask
from mnar_kernels.quadrature import logistic_normal
from mnar_kernels.regression.families import Extremes, Family, Response, StartingRows

ROUGH_STEPS = 6
# E sigmoid(η) is close to sigmoid(mean / √(1 + this × variance)).
FLATTENING = 0.346


@dataclass(frozen=True)
class Logistic(Family):
    def integrals(
        self, response: Response, mean: Floats, variance: Floats
    ) -> tuple[Floats, Floats]:
        log_z, d = logistic_normal(response.sign * mean, variance, order=4)
        d[::2] *= response.sign
        return log_z, d

    def start(self, design: StartingRows) -> Floats:
        """Near the maximum with no quadrature: uncertainty only flattens a row's risk."""
        terms, weights, event = design.terms, design.weights, design.response.sign > 0
        beta, penalty = np.zeros(terms.shape[1]), design.precision + 1e-3
        beta[design.is_intercept] = np.log((weights @ event + 0.5) / (weights @ ~event + 0.5))
        for n_iter in range(ROUGH_STEPS):
            if n_iter == ROUGH_STEPS // 2:
                terms = terms / np.sqrt(1 + FLATTENING * design.variances(beta))[:, None]
            chance = 0.5 + 0.5 * np.tanh(terms @ beta / 2)
            curvature = (terms.T * (weights * (chance * (1 - chance) + 1e-4))) @ terms
            gradient = weights * (event - chance) @ terms - penalty * beta
            step = np.linalg.solve(curvature + np.diag(penalty), gradient)
            beta += step / max(1.0, np.abs(step).max() / 2)
        return beta

    def informative(self, events: int, n: int) -> int:
        return min(events, n - events)

    def splits(self, extremes: Extremes) -> Mask:
        low, high, other_low, other_high = extremes
        return ~((low < other_high - 1e-9) & (high > other_low + 1e-9))

    def roots(self, log_l: Floats) -> Floats:
        """A Bernoulli score's square becomes its mean over both outcomes."""
        log_l = np.clip(log_l, -50.0, -1e-12)
        return np.sqrt(np.exp(log_l) / -np.expm1(log_l))


LOGISTIC = Logistic()
