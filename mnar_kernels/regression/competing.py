"""What a competing event, or its absence, says of a patient's gaps.

The causes' likelihoods are separate only where every covariate is known. To first order, that of a
competing cause moves a patient's gaps by d₁u: its martingale residual, times Cβ of its own model.
The Gaussian is learnt where a column is observed, so each residual is set against their mean there.
"""

import numpy as np

from mnar_kernels.arrays import Floats, Mask, blocks
from mnar_kernels.regression.exact import Solution
from mnar_kernels.regression.problem import Block, expect_block


def gap_moves(rival: Solution, Z: Floats, event: Mask, times: Floats) -> Floats:
    """Shaped like the working table Z. `rival` is that cause's model, without curves or centres."""
    missing, problem = np.isnan(Z), rival.problem
    reach, residuals = np.zeros(Z.shape), np.zeros((len(Z), 1))
    gappy = np.flatnonzero(missing.any(axis=1))
    for rows in np.array_split(gappy, len(blocks(Z))):
        if rows.size:
            block = Block.of(Z[rows], event[rows], measure=times[rows])
            expected = expect_block(rival.model, block, problem.shifts, problem.was_missing)
            outcome = rival.at.at_modes(block, expected)
            reach[rows], residuals[rows, 0] = outcome.reach, outcome.ratios[0]
    # The residuals add up to zero.
    observed = -np.sum(residuals * missing, axis=0) / np.sum(~missing, axis=0)
    return np.asarray(reach * (residuals - observed))
