"""Brings estimators that were stored in an earlier format up to date."""

import numpy as np
from sklearn.base import BaseEstimator

from mnar_kernels.fallback import Fallback
from mnar_kernels.gaussian.conditioning import Gaussian
from mnar_kernels.gaussian.mechanisms import MAX_SHIFT
from mnar_kernels.imputer import Imputer
from mnar_kernels.lowrank.base import LowRankImputer
from mnar_kernels.notes import FELL_BACK, Note


def migrated(estimator: BaseEstimator) -> BaseEstimator:
    """Format 1 stored notes as plain text, and imputers whose fills nothing had checked."""
    if hasattr(estimator, "notes_"):
        estimator.notes_ = [n if isinstance(n, Note) else Note(n) for n in estimator.notes_]
    stored = vars(estimator)
    if isinstance(estimator, LowRankImputer) and "factors_" in stored and "fallback_" not in stored:
        _replace_runaway(estimator)
    return estimator


def _replace_runaway(imputer: Imputer) -> None:
    """The rows are gone, so the means are all that can take the place of a fit that ran away."""
    mean = imputer.margins_.scaling.observed_mean
    if not (mean.size and imputer.scale):
        return
    typical = np.where(np.eye(len(mean)), np.nan, mean)  # average patients, each with one gap
    if np.all(np.abs(imputer._predict(typical)[0].diagonal() - mean) <= MAX_SHIFT):
        return
    independent = Gaussian.plain(mean, np.eye(len(mean)))
    no_shifts = np.zeros(len(mean))
    imputer.fallback_ = Fallback(independent, no_shifts, no_shifts, np.arange(len(mean)))
    text = "The stored fit gives impossible values, so each gap takes its column's mean instead."
    imputer.notes_.append(Note(text, FELL_BACK, "warning"))
