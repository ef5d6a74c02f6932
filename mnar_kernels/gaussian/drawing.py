"""One draw from the Gaussian itself, given its parameters."""

import numpy as np

from mnar_kernels.arrays import Floats
from mnar_kernels.gaussian.conditioning import Conditional
from mnar_kernels.margins import Margins


def draw_gaps(given: Conditional, margins: Margins, rng: np.random.Generator) -> Floats:
    """(n, p) a joint draw of each row's gaps, in the data's units, and NaN in the other cells."""
    means, sd, noise = given.means(), np.sqrt(given.variances()), given.noise(rng)
    drawn = np.full(means.shape, np.nan)
    for k in range(means.shape[1]):
        gaps = np.flatnonzero(given.rows.missing[:, k])
        spread = sd[gaps, k]
        drawn[gaps, k] = margins.quantile(k, means[gaps, k], spread, noise[gaps, k] / spread)
    return drawn


def class_probabilities(indicators: Floats) -> Floats:
    """(n, 1 + k) from k indicators' expected values, the reference first: clipped, renormalised."""
    chances = np.column_stack([1 - indicators.sum(axis=1), indicators]).clip(0, 1)
    return chances / chances.sum(axis=1, keepdims=True)


def choose(chances: Floats, rng: np.random.Generator) -> np.ndarray:
    """One column for each row, in proportion to its entries."""
    running = chances.cumsum(axis=1)
    return np.argmax(running > rng.random((len(chances), 1)) * running[:, -1:], axis=1)
