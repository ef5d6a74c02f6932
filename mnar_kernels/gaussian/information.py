"""Fisher information of the tilted Gaussian, given the rows' patterns.

With A the inverse of a row's observed covariance, padded with zeros (A = K - K C K), a row adds

    dmeanᵀ A dmean + ½ tr(A dΣ A dΣ),     dmean = dμ + Σ dΓ r + dΣ Γ r.

Parameters are ordered μ, the slopes, then the lower triangle of Σ.
"""

import numpy as np

from mnar_kernels.arrays import Floats
from mnar_kernels.gaussian.conditioning import Conditional, Gaussian, condition
from mnar_kernels.gaussian.patterns import Rows
from mnar_kernels.samples import FOR_COVARIANCES, sample_of

SLOPE_PRIOR_SD = 3.0
# The information about Σ has p⁴/4 entries; beyond this many columns it is not formed.
MAX_COLUMNS_FOR_COVARIANCE = 60
SLOPE_WITNESSES = 30


def information(given: Conditional, *, with_covariance: bool) -> Floats:
    """Includes the slopes' prior."""
    model = given.model
    p, q = len(model.mean), len(model.tilted)
    low, high = np.tril_indices(p if with_covariance else 0)
    # The means are M (1, r) with M = [μ, ΣΓ]; this is M's derivative.
    jacobian = np.zeros((q + 1, p, p + q + len(low)))
    jacobian[0, :, :p] = np.eye(p)
    entries = p + q + np.arange(len(low))
    for a, j in enumerate(model.tilted):
        jacobian[a + 1, :, p + a] = model.covariance[j]
        for index, other in ((low, high), (high, low)):
            jacobian[a + 1, other[index == j], entries[index == j]] = model.slopes[a]
    flat = jacobian.reshape((q + 1) * p, -1)
    total: Floats = flat.T @ _about_means(given) @ flat
    total[p : p + q, p : p + q] += np.eye(q) / SLOPE_PRIOR_SD**2
    if with_covariance:
        total[p + q :, p + q :] += _about_covariance(given)
    return total


def inverse(matrix: Floats) -> Floats:
    """Inverse of an information matrix; a direction with no information gets a huge variance."""
    size = np.sqrt(np.maximum(np.abs(matrix.diagonal()), 1e-300))
    scale = np.outer(size, size)
    inverted: Floats = np.linalg.inv(matrix / scale + 1e-13 * np.eye(len(matrix))) / scale
    return inverted


def _about_means(given: Conditional) -> Floats:
    """Σ (1, r)(1, r)ᵀ ⊗ A over the rows."""
    rows, K = given.rows, given.precision
    if not given.model.tilted.size:
        return rows.weights.sum() * K - K @ given.total_covariance @ K
    design = np.column_stack([np.ones(len(rows.unit)), given.model.indicators(rows.missing)])
    size, p = design.shape[1], len(K)
    weighted = design * rows.weights[:, None]
    covariances = np.zeros((p * p, size * size))
    for batch, blocks in zip(rows.batches, given.pattern_covariances(), strict=True):
        example = np.zeros((len(batch.cells), size))
        example[batch.pattern] = design[batch.rows]
        counts = np.bincount(batch.pattern, rows.weights[batch.rows])
        products = example[:, :, None] * (example * counts[:, None])[:, None, :]
        covariances += blocks.T @ products.reshape(len(example), -1)
    hidden = K @ covariances.T.reshape(size, size, p, p) @ K
    total: Floats = (design.T @ weighted)[:, :, None, None] * K - hidden
    return total.transpose(0, 2, 1, 3).reshape(size * p, size * p)


def _about_covariance(given: Conditional) -> Floats:
    rows, K = given.rows, given.precision
    p = len(K)
    low, high = np.tril_indices(p)
    # products[(ab), (cd)] = Σ A_ab A_cd
    complete = rows.weights[~rows.missing.any(axis=1)].sum()
    products = complete * np.outer(K[low, high], K[low, high])
    for batch, block in given.by_batch():
        counts = np.bincount(batch.pattern, rows.weights[batch.rows])
        reach = K[batch.cells]
        observed = (K - reach.mT @ block @ reach)[:, low, high] * np.sqrt(counts)[:, None]
        products += observed.T @ observed
    entry = np.zeros((p, p), dtype=np.intp)
    entry[low, high] = entry[high, low] = np.arange(len(low))
    a, b, c, d = low[:, None], high[:, None], low, high
    total = products[entry[a, c], entry[b, d]] + products[entry[a, d], entry[b, c]]
    halves = np.where(low == high, 0.5, 1.0)
    result: Floats = total * np.outer(halves, halves)
    return result


def slope_covariance(model: Gaussian, Z: Floats) -> Floats:
    """(q, q). A wide table is cut down to the columns that say most about the tilted ones."""
    q = len(model.tilted)
    if not q:
        return np.zeros((0, 0))
    sd = np.sqrt(model.covariance.diagonal())
    relevance = np.abs(model.covariance / np.outer(sd, sd))[model.tilted].max(axis=0)
    relevance[model.tilted] = 2.0
    columns = np.sort(np.argsort(-relevance)[: max(SLOPE_WITNESSES, q + 5)])
    p = len(columns)
    sample = sample_of(Z, FOR_COVARIANCES).take(columns, axis=1)
    rows = Rows.summarising(sample, np.full(len(sample), len(Z) / len(sample)))
    given = condition(model.marginal(columns), rows)
    total = information(given, with_covariance=p <= MAX_COLUMNS_FOR_COVARIANCE)
    return inverse(total)[p : p + q, p : p + q]
