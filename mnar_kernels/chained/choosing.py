"""Random choices for many rows at once: of a class by its weight, or of a donor by its nearness."""

import numpy as np

from mnar_kernels.arrays import Floats, Ints

DONORS = 5
# On the working scale. It makes a row choose among all the donors that tie, not just a few of them.
JITTER = 1e-4


def choose_by_logs(logs: Floats, rng: np.random.Generator) -> Ints:
    """For each column of the (K, n) log-weights, a row of it in proportion to the weights."""
    running = np.exp(logs - logs.max(axis=0))
    for k in range(1, len(running)):  # several times faster than cumsum along this axis
        running[k] += running[k - 1]
    chosen: Ints = np.sum(running < (1 - rng.random(logs.shape[1])) * running[-1], axis=0)
    return chosen


def match(donors: Floats, wanted: Floats, weights: Floats, rng: np.random.Generator) -> Ints:
    """Predictive mean matching: for each wanted mean, one of the donors whose means are nearest.

    The donors are chosen in proportion to their bootstrap `weights`, so that the draws also carry
    the uncertainty about the distribution of the donors' values.
    """
    donors, wanted = (means + JITTER * rng.random(len(means)) for means in (donors, wanted))
    order, size = np.argsort(donors), min(DONORS, len(donors))
    ranked, running = donors[order], np.r_[0.0, np.cumsum(weights[order], dtype=float)]
    # In order, the searches below stay in the processor's cache.
    turn, chosen = np.argsort(wanted), np.empty(len(wanted), np.intp)
    first = np.searchsorted((ranked[size:] + ranked[:-size]) / 2, wanted[turn])
    low, high = running[first], running[first + size]
    places = np.searchsorted(running, low + (high - low) * rng.random(len(low)), "right") - 1
    chosen[turn] = order[np.clip(places, first, first + size - 1)]
    return chosen
