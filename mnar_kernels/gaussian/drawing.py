"""One draw from the Gaussian itself, given its parameters."""

from collections.abc import Sequence

import numpy as np

from mnar_kernels.arrays import Floats
from mnar_kernels.gaussian.conditioning import Conditional, Gaussian, condition
from mnar_kernels.gaussian.patterns import Rows
from mnar_kernels.margins import Margins


def draw(
    model: Gaussian,
    rows: Rows,
    margins: Margins,
    shifts: Floats,
    groups: Sequence[list[int]],
    rng: np.random.Generator,
    given: Conditional | None = None,
) -> Floats:
    """(n, p) values for the gaps, in the data's units. Each of `groups` is one category.

    `shifts` moves the numbers. `given` saves conditioning the rows again.

    Numbers are drawn together. Each category is then drawn given those and the categories before
    it, so that cells which go missing together keep their association.
    """
    given = given or condition(model, rows)
    means, sd, noise = given.means(), np.sqrt(given.variances()), given.noise(rng)
    drawn = np.full(means.shape, np.nan)
    indicators = [k for group in groups for k in group]
    shifts = np.broadcast_to(shifts, means.shape)
    for k in sorted(set(range(means.shape[1])) - set(indicators)):
        gaps = np.flatnonzero(rows.missing[:, k])
        centre, spread = means[gaps, k] + shifts[gaps, k], sd[gaps, k]
        drawn[gaps, k] = margins.quantile(k, centre, spread, noise[gaps, k] / spread)
    origin, residual = means - given.residual, given.residual + noise
    residual[:, indicators] = np.where(rows.missing, np.nan, residual)[:, indicators]
    for group in groups:
        gaps = np.flatnonzero(rows.missing[:, group].any(axis=1))
        cells = np.ix_(gaps, np.array(group))
        expected = condition(model.centred(), Rows.of(residual[gaps])).residual[:, group]
        low, high = np.transpose([margins.working_limits(k) for k in group])
        chances = class_probabilities((origin[cells] + expected - low) / (high - low))
        chosen = choose(chances, rng)[:, None] == np.arange(1, len(group) + 1)
        residual[cells] = np.where(chosen, high, low) - origin[cells]
        drawn[cells] = np.where(chosen, margins.limits[1, group], margins.limits[0, group])
    return drawn


def class_probabilities(indicators: Floats) -> Floats:
    """(n, 1 + k) from k indicators' expected values, the reference first: clipped, renormalised."""
    chances = np.column_stack([1 - indicators.sum(axis=1), indicators]).clip(0, 1)
    return chances / chances.sum(axis=1, keepdims=True)


def choose(chances: Floats, rng: np.random.Generator) -> np.ndarray:
    """One column for each row, in proportion to its entries."""
    running = chances.cumsum(axis=1)
    return np.argmax(running > rng.random((len(chances), 1)) * running[:, -1:], axis=1)
