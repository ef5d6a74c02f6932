"""How far outside a column's observed values a fill may lie.

A regression follows one wrong or extreme cell wherever it leads, and on a logged column it does
so exponentially. Fills are therefore held within half a range of the observed values. Where many
fills lie further out, as under self-masking, the range takes those in first.
"""

import numpy as np

from mnar_kernels.arrays import Floats
from mnar_kernels.scaling import Scaling

BEYOND = 0.5  # of the range
# The most extreme training fills do not widen the range: this share of them, and at least two.
ISOLATED = 0.05
# In SDs. The ends are rounded inwards to this, so that a stored model holds no patient's value.
GRID = 0.25


def fill_range(scaling: Scaling, extremes: Floats, sd: Floats, fills: Floats) -> Floats:
    """(2, p) the least and greatest fill, in the data's units.

    On the working scale, `extremes` (2, p) and `sd` (p,) are of the observed values, and `fills`
    (n, p) has the training rows' fills, with NaN in the other cells.
    """
    limits = np.empty(extremes.shape)
    for k, (low, high) in enumerate(extremes.T):
        ranked = np.sort(fills[np.isfinite(fills[:, k]), k])
        skipped = max(2, int(ISOLATED * len(ranked)))
        if len(ranked) > skipped:
            low, high = min(low, ranked[skipped]), max(high, ranked[-skipped - 1])
        centre, step = scaling.observed_mean[k], GRID * sd[k]
        steps = np.trunc((np.array([low, high]) - centre) / step * (1 + 1e-6))
        ends = centre + step * steps
        # On a logged column, whichever scale allows less decides.
        working, units = scaling.decode(_widened(ends), k), _widened(scaling.decode(ends, k))
        limits[:, k] = max(working[0], units[0]), min(working[1], units[1])
    return limits


def _widened(ends: Floats) -> Floats:
    return ends + BEYOND * (ends[1] - ends[0]) * np.array([-1, 1])
