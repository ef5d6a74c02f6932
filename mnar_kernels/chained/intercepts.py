"""The centres' intercepts in one equation, drawn afresh in each sweep."""

from collections.abc import Callable

import numpy as np

from mnar_kernels.arrays import Floats, Ints
from mnar_kernels.centres import drawn_effects
from mnar_kernels.chained.working import Working

# In log odds: the furthest that one round takes a centre's raw effect.
LONGEST_STEP = 2.0
ROUNDS = 2


def redrawn(
    effects: Floats,
    codes: Ints,
    residuals: Floats,
    informations: Floats,
    rng: np.random.Generator,
    longest: float = np.inf,
) -> Floats:
    """(centres,) from each row's score and information at the present `effects`."""
    score, information = (
        np.bincount(codes, by_row, len(effects)).astype(float)
        for by_row in (residuals, informations)
    )
    step = np.clip(score / np.maximum(information, 1e-9), -longest, longest)
    return drawn_effects((effects + step) * information, information, rng)


def redrawn_log_odds(
    effects: Floats,
    codes: Ints,
    classes: Ints,
    log_chances: Callable[[Floats], Floats],
    rng: np.random.Generator,
) -> Floats:
    """(classes, centres), with zero for the first class. `log_chances` is a function of such."""
    effects = effects.copy()
    for _ in range(ROUNDS):
        for k in range(1, len(effects)):
            chance = np.exp(log_chances(effects)[k])
            scores = (classes == k) - chance, chance * (1 - chance)
            effects[k] = redrawn(effects[k], codes, *scores, rng, LONGEST_STEP)
    return effects


def redrawn_levels(
    table: Working,
    rows: Ints,
    effects: Floats | None,
    residuals: Floats,
    shares: Floats,
    sd: float,
    rng: np.random.Generator,
) -> Floats | None:
    """(1, centres) the intercepts of a number, or nothing without centres.

    They are drawn in residual SDs, so that a column which others fix gets none.
    """
    if table.centres is None:
        return None
    before = table.no_effects() if effects is None else effects
    drawn = redrawn(before[0] / sd, table.centres[rows], residuals / sd, shares, rng)
    return (sd * drawn[None]).astype(np.float32)
