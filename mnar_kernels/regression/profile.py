"""The family's own parameters and the centres' intercepts, at their likeliest for one predictor.

At that maximum their derivatives vanish, so the coefficients' gradient needs no term for them. The
coefficients' information loses what it shares with theirs.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg

from mnar_kernels.arrays import Floats, Ints
from mnar_kernels.regression.families import Family, Response
from mnar_kernels.regression.mixture import Integrals, Predictor
from mnar_kernels.regression.random_intercepts import Posterior, RandomIntercepts

MAX_ITER, HALVINGS = 40, 5
# Of a step, in squared standard errors.
TOLERANCE, NEAR = 1e-8, 1e-3


@dataclass(frozen=True)
class Information:
    """About the family's k parameters, once the centres' intercepts have had their share."""

    bands: Floats  # (2, k)
    shared: sparse.csr_array | None = None  # (k, centres)
    variances: Floats | None = None  # (centres,)

    def solve(self, vectors: Floats) -> Floats:
        """Its inverse times some (k, m) vectors, or NaN where rounding has left it singular."""
        try:
            factor = linalg.cholesky_banded(self.bands, check_finite=False), False
        except linalg.LinAlgError:
            return np.full(vectors.shape, np.nan)

        def alone(right: Floats) -> Floats:
            return np.asarray(linalg.cho_solve_banded(factor, right, check_finite=False))

        if (shared := self.shared) is None:
            return alone(vectors)
        # By Woodbury's identity. Only the intercepts' mean is ill determined, so few steps do.
        roots, size = np.sqrt(np.asarray(self.variances)), shared.shape[1]
        scaled = sparse.csr_array(shared * roots)
        across = scaled.T
        among = LinearOperator((size, size), lambda u: u - across @ alone(scaled @ u), dtype=float)
        moved = [cg(among, own, rtol=1e-8, maxiter=100)[0] for own in (across @ alone(vectors)).T]
        return alone(vectors + scaled @ np.transpose(moved))


class Profile(NamedTuple):
    family: Family
    centres: Posterior | None
    integrals: list[Integrals]  # by block
    information: Information | None
    log_factor: float  # what the log-likelihood has beside the patients' own
    converged: bool = True

    @property
    def value(self) -> float:
        return self.log_factor + float(sum(own.log_l.sum() for own in self.integrals))


def profile(
    family: Family,
    intercepts: RandomIntercepts | None,
    blocks: Sequence[tuple[Predictor, Ints | None]],
) -> Profile:
    """By Newton's method. Each block has its patients' centres, if there are `intercepts`."""
    found = _given(family, intercepts, blocks)
    if not family.parameters.size:
        return found
    parts = zip(*(predictor.response for predictor, _ in blocks), strict=True)
    response = Response(*map(np.concatenate, parts))
    codes = np.concatenate([np.asarray(own) for _, own in blocks]) if intercepts else None
    last: tuple[Floats, Floats] | None = None
    for n_iter in range(MAX_ITER):
        ratios = np.hstack([own.ratios for own in found.integrals])
        averaged = ratios[:2]
        if found.centres and codes is not None:
            every = np.vstack([np.ones(len(codes)), ratios])
            averaged = found.centres.of(codes).averaged(every, ratios, slice(None))[1:]
        gradient, bands = found.family.derivatives(response, ratios, averaged)
        information = _information(found, bands, response, ratios, codes)
        step = information.solve(gradient[:, None])[:, 0]
        if last and intercepts and family.has_variance:
            # Small centres can stand in for a variance, which its information does not show.
            secant = (found.family.parameters - last[0]) / (last[1] - gradient + 1e-300)
            step = secant * gradient if secant[0] > 0 else step
        last = found.family.parameters, gradient
        better = found.family.moved(step, response, averaged, n_iter)
        if 0 <= (length := float(gradient @ step)) < TOLERANCE:
            family.parameters[:] = better.parameters
            return found._replace(information=information, log_factor=found.log_factor + length / 2)
        if not np.isfinite(better.parameters).all():
            break
        before, found = found, _given(better, intercepts, blocks)
        # Near the maximum, the gain is lost in the centres' own tolerance.
        for _ in range(HALVINGS if not 0 <= length < NEAR else 0):
            if found.value >= before.value:
                break
            halfway = (before.family.parameters + found.family.parameters) / 2
            found = _given(family.at(halfway), intercepts, blocks)
    return found._replace(information=information, converged=False)


def _given(
    family: Family,
    intercepts: RandomIntercepts | None,
    blocks: Sequence[tuple[Predictor, Ints | None]],
) -> Profile:
    family = family.at(family.parameters)
    if not intercepts:
        integrals = [predictor.integrals(family) for predictor, _ in blocks]
        return Profile(family, None, integrals, None, family.log_constant)
    centres, integrals = intercepts.posterior(family, [(p, np.asarray(c)) for p, c in blocks])
    return Profile(family, centres, integrals, None, family.log_constant + centres.log_factor)


def _information(
    found: Profile, bands: Floats, response: Response, ratios: Floats, codes: Ints | None
) -> Information:
    if found.centres is None or codes is None:
        return Information(bands)
    order, variances = found.family.order, found.centres.variances
    own = (ratios[order - 1] * ratios[0] - ratios[order]) / order
    shape = 1 + bands.shape[1], len(variances)
    shared = sparse.csr_array((own, (found.family.places(response), codes)), shape)[1:]
    return Information(bands, shared, variances)
