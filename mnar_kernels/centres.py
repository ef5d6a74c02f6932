"""Centres, such as hospitals, whose effects are taken to be normal about zero.

Each centre's data give a score and an information at zero. Their ratio is its raw effect.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

from mnar_kernels.arrays import Floats, Ints

# Of the effects' SD, on a scale of SDs or of log odds.
LEAST_SD, MOST_SD = 1e-3, 10.0
_SDS = np.geomspace(LEAST_SD, MOST_SD, 120)
_PRIOR_SCALE = 0.5  # of a half-Cauchy


class CentreCodes(NamedTuple):
    names: list[Any]
    codes: Ints  # (n,) positions among the names, and -1 for a row without a centre

    @property
    def apart(self) -> Ints:
        """The codes, with a further one for each row without a centre: it shares no effect."""
        unknown = self.codes < 0
        return np.where(unknown, len(self.names) + np.cumsum(unknown) - 1, self.codes)


def numbered(centres: Any, n: int) -> CentreCodes:
    """From any array of n labels."""
    if np.shape(centres) != (n,):
        raise ValueError(f"centres needs one label for each of {n} rows, not {np.shape(centres)}.")
    codes, names = pd.factorize(pd.Series(centres))
    return CentreCodes(names.tolist(), codes.astype(np.intp))


def likeliest_sd(scores: Floats, informations: Floats) -> float:
    """The effects' SD, by maximum likelihood."""
    best = int(np.argmax(_log_likelihoods(_SDS, scores, informations)))
    if best in (0, len(_SDS) - 1):
        return float(_SDS[best])
    found = optimize.minimize_scalar(
        lambda sd: -_log_likelihoods(np.array([sd]), scores, informations)[0],
        bounds=_SDS[[best - 1, best + 1]],
    )
    return float(found.x)


def shrunk(scores: Floats, informations: Floats, sd: float) -> tuple[Floats, Floats]:
    """Each effect's mean and variance. A centre without data gets zero and sd²."""
    variances = 1 / (informations + sd**-2)
    return scores * variances, variances


def drawn_effects(scores: Floats, informations: Floats, rng: np.random.Generator) -> Floats:
    """One draw from the posterior. Their mean and SD are drawn too, for a centre without data."""
    total = 1 + _SDS[:, None] ** 2 * informations
    pull, precision = np.sum(scores / total, axis=1), np.sum(informations / total, axis=1) + 1e-2
    logs = (
        _log_likelihoods(_SDS, scores, informations) + (pull**2 / precision - np.log(precision)) / 2
    )
    logs += np.log(_SDS / (1 + (_SDS / _PRIOR_SCALE) ** 2))
    k = int(np.argmax(logs + rng.gumbel(size=len(logs))))
    mean = rng.normal(pull[k] / precision[k], precision[k] ** -0.5)
    effects, variances = shrunk(scores - mean * informations, informations, _SDS[k])
    return rng.normal(mean + effects, np.sqrt(variances))


def _log_likelihoods(sds: Floats, scores: Floats, informations: Floats) -> Floats:
    variances = sds[:, None] ** 2
    total = 1 + variances * informations
    logs: Floats = np.sum(scores**2 * variances / total - np.log(total), axis=1) / 2
    return logs
