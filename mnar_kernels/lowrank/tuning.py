"""Chooses a penalty or a rank by hiding some observed cells and predicting them."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np

from mnar_kernels.arrays import Floats, Mask, Seed
from mnar_kernels.lowrank.proximal import Minimum, principal_axes
from mnar_kernels.samples import FOR_CHOICES, sample_of

T = TypeVar("T")

FOLDS = 10
# Only as many of the folds are run as it takes to hide this many cells.
ENOUGH_CELLS = 1000
# The search ends after this many candidates in a row that are no better.
PATIENCE = 2
PENALTY_STEP, PENALTY_STEPS = 0.7, 24
# Fits need only be close enough to rank the candidates.
TOLERANCE, MAX_ITER = 5e-4, 300

# Given a table with some cells hidden, and where, yields a completed table for each candidate.
# Any further columns that it has, such as masks, are not scored.
Path = Callable[[Floats, Mask], Iterator[Floats]]


def cross_validate(
    Z: Floats, candidates: Iterable[T], path: Path, seed: Seed, slack: float = 0.0
) -> T:
    """The last candidate whose squared error is within `slack` of the least.

    Candidates run from the simplest model upwards.
    """
    listed = list(candidates)
    observed = ~np.isnan(Z)
    fold = np.random.default_rng(seed).integers(FOLDS, size=Z.shape)
    used = int(np.clip(np.ceil(ENOUGH_CELLS * FOLDS / max(observed.sum(), 1)), 1, FOLDS // 2))
    hidden = [observed & (fold == k) for k in range(used)]
    # No column may lose its last two values.
    hidden = [mask & (np.sum(observed & ~mask, axis=0) >= 2) for mask in hidden]
    paths = [path(np.where(mask, np.nan, Z), mask) for mask in hidden]
    errors: list[float] = []
    for _ in listed:
        fits = zip((next(each)[:, : Z.shape[1]] for each in paths), hidden, strict=True)
        errors.append(sum(float(np.sum((theta[mask] - Z[mask]) ** 2)) for theta, mask in fits))
        if len(errors) - 1 - np.argmin(errors) >= PATIENCE:
            break
    close = np.flatnonzero(np.array(errors) < min(errors) * (1 + slack))
    return listed[int(max([*close, np.argmin(errors)]))]


def tuned_penalty(
    Z: Floats,
    center: bool,
    path: Callable[[Floats, Mask, Floats], Iterator[Floats]],
    seed: Seed,
    slack: float = 0.0,
) -> float:
    """`path` also takes the penalties, from the one that leaves nothing downwards."""
    sample = tuning_sample(Z)
    start = column_means(sample) * center
    values, _ = principal_axes(np.nan_to_num(sample - start))
    penalties = values.max(initial=1e-9) * PENALTY_STEP ** np.arange(PENALTY_STEPS)
    best = cross_validate(sample, penalties, lambda z, mask: path(z, mask, penalties), seed, slack)
    # The noise's singular values, which the penalty must remove, grow as the root of the rows.
    return float(best * np.sqrt(len(Z) / len(sample)))


def warm_started(
    fit: Callable[[T, Floats | None], Minimum], candidates: Iterable[T]
) -> Iterator[Floats]:
    """Θ for each candidate. `fit` takes the candidate and, as its start, the Θ before it."""
    theta = None
    for candidate in candidates:
        theta = fit(candidate, theta).theta
        yield theta


def tuning_sample(Z: Floats) -> Floats:
    return sample_of(Z, FOR_CHOICES)


def column_means(Z: Floats) -> Floats:
    """Zero for a column that has no values."""
    return np.nansum(Z, axis=0) / np.maximum(np.sum(~np.isnan(Z), axis=0), 1)
