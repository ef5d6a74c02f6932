"""Numbers that probably stand for a gap: 999, -1, or a spike of impossible zeros."""

import re
from collections.abc import Iterator

import numpy as np

from mnar_kernels.arrays import Floats, Mask

_SENTINEL = re.compile(r"-1|-?(9+(\.9+)?|9+[78]|88+|77+)")
MIN_VALUES = 20
MIN_ZEROS = 5


def suspected_codes(values: Floats) -> Iterator[float]:
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if counts.sum() < MIN_VALUES:
        return
    yield from _beyond_the_rest(distinct, counts)
    yield from (-code for code in _beyond_the_rest(-distinct[::-1], counts[::-1], mirrored=True))
    if _has_impossible_zeros(distinct, counts):
        yield 0.0


def _beyond_the_rest(distinct: Floats, counts: np.ndarray, mirrored: bool = False) -> Floats:
    """The largest values, if they look like codes and stand well apart from all the others."""
    sign = -1 if mirrored else 1
    found = distinct[:0]
    for k in range(1, min(4, len(distinct) - 1)):
        if not _SENTINEL.fullmatch(f"{sign * distinct[-k]:g}"):
            break
        rest, gap = distinct[:-k], distinct[-k] - distinct[-k - 1]
        # The only negative values of a quantity that is otherwise never near them.
        lone = (
            mirrored
            and distinct[-k] > 0 >= rest[-1]
            and (gap >= 2 or len(rest) > 10 * k)
            and counts[-k] > 1
        )
        if lone or gap > max(float(np.ptp(rest)) / 2, 2) * (1 if counts[-k] > 1 else 3):
            found = distinct[-k:]
    return found


def _has_impossible_zeros(distinct: Floats, counts: np.ndarray) -> bool:
    """Zero lies far below the other values, and is much commoner than its neighbours."""
    positive = distinct > 0
    zeros = counts[distinct == 0].sum()
    if zeros < MIN_ZEROS or positive.sum() < 10 or np.sum(distinct < 0) > 1:
        return False
    mean = np.average(distinct[positive], weights=counts[positive])
    sd = np.sqrt(np.average((distinct[positive] - mean) ** 2, weights=counts[positive]))
    return bool(mean > 3 * sd and zeros > 3 * counts[positive][:5].max())


def code_that_breaks(values: Floats, breaking: Mask) -> float | None:
    """The one value that the rows which break a total's sum hold, and hardly any other row does."""
    distinct, counts = np.unique(values[breaking], return_counts=True)
    code, times = float(distinct[counts.argmax()]), counts.max()
    usual = code == 0 or _SENTINEL.fullmatch(f"{code:g}")
    return code if usual and times >= max(MIN_ZEROS, 0.9 * np.sum(values == code)) else None
