"""Cox's model for a completed table, with weights. U is (p, n), with ones in its first row."""

from typing import NamedTuple

import numpy as np

from mnar_kernels.arrays import Floats, Mask
from mnar_kernels.chained.multinomial import HALVINGS, MAX_ITER
from mnar_kernels.interruption import checkpoint


class Hazards(NamedTuple):
    coefficients: Floats  # the prior holds that of the ones at zero
    curvature: Floats
    times: Floats  # (K,) those with events
    cumulative: Floats  # (1 + K,) Breslow's baseline, from zero
    converged: bool = True

    def baseline(self, times: Floats) -> Floats:
        return self.cumulative[np.searchsorted(self.times, times, "right")]


def fit_hazards(
    U: Floats,
    times: Floats,
    event: Mask,
    weights: Floats,
    prior: Floats,
    start: Floats | None,
    offsets: Floats,
) -> Hazards:
    """Newton's method with step halving, to a small fraction of a standard error."""
    order = np.argsort(times, kind="stable")
    U, times, event = U[:, order].astype(float), times[order], event[order]
    weights, offsets = weights[order].astype(float), np.broadcast_to(offsets, len(order))[order]
    distinct, event_places = np.unique(times[event], return_inverse=True)
    counts, observed = np.bincount(event_places, weights[event]), U @ (weights * event)
    firsts, places = np.searchsorted(times, distinct), np.searchsorted(distinct, times, "right")

    def at_risk(values: Floats) -> Floats:
        return np.cumsum(np.add.reduceat(values, firsts, axis=-1)[..., ::-1], axis=-1)[..., ::-1]

    def evaluate(beta: Floats) -> tuple[float, Floats, Floats]:
        ratios = weights * np.exp(np.clip(beta @ U + offsets, -200, 200))
        sums = at_risk(ratios)
        return float(beta @ (observed - prior @ beta / 2) - counts @ np.log(sums)), ratios, sums

    beta = np.zeros(len(U)) if start is None else start
    (value, ratios, sums), converged = evaluate(beta), False
    for _ in range(MAX_ITER):
        checkpoint()
        cumulative, means = np.r_[0.0, np.cumsum(counts / sums)], at_risk(U * ratios) / sums
        expected = U * (ratios * cumulative[places])
        gradient = observed - expected.sum(axis=1) - prior @ beta
        curvature = expected @ U.T - (means * counts) @ means.T + prior
        step = np.linalg.solve(curvature, gradient)
        converged = bool(step @ gradient < 0.02)
        for _ in range(HALVINGS):
            reached, ratios, sums = evaluate(beta + step)
            if reached >= value or converged:
                break
            step /= 2
        beta, value = beta + step, reached
        if converged:
            break
    return Hazards(beta, curvature, distinct, np.r_[0.0, np.cumsum(counts / sums)], converged)
