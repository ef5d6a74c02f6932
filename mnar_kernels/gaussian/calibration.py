"""Corrects the Gaussian's probabilities and intervals where a column is not Gaussian.

Both are learnt on trial gaps: observed cells that are hidden together with the rest of a real
gap's pattern, and then predicted. A category's chances are a logistic regression on its
indicators' conditional means. A number's interval takes the quantiles of the standardised errors
among the trial cells with a similar mean.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from mnar_kernels.arrays import Floats
from mnar_kernels.chained.multinomial import fit_multinomial, log_chances
from mnar_kernels.chained.shapes import has_normal_tails
from mnar_kernels.margins import Margins
from mnar_kernels.samples import FOR_SUBGROUPS, sample_of

# From some rows of the working table, each gap's conditional mean and variance.
Predict = Callable[[Floats], tuple[Floats, Floats]]

TRIAL_ROWS, ALL_TRIAL_CELLS = 4000, 1_500_000
LEAST_CELLS = 50
BIN_CELLS, MAX_BINS = 100, 12
SCORES = np.linspace(-2.75, 2.75, 23)
# Of a log odds per SD of an indicator's conditional mean.
SLOPE_SD = 8.0


class TrialCells(NamedTuple):
    """One column's trial cells on the working scale. The last axis is its indicators, if any."""

    truth: Floats
    mean: Floats
    sd: Floats
    leverage: Floats  # (cells,) how far a cell's value drew the fit towards itself


@dataclass(frozen=True)
class LevelCalibration:
    group: list[int]  # the working positions of the indicators
    ends: Floats  # (2, indicators) their two values on the working scale
    coefficients: Floats  # (indicators, 1 + indicators)

    @classmethod
    def fit(cls, group: list[int], ends: Floats, trial: TrialCells) -> "LevelCalibration":
        size, leverage = len(group), trial.leverage[:, None]
        left_out = trial.mean - leverage / (1 - leverage) * (trial.truth - trial.mean)
        classes = np.max((trial.truth > ends.mean(axis=0)) * np.arange(1, size + 1), axis=1)
        U = np.vstack([np.ones(len(classes)), left_out.T])
        # Another class's mean says little once the class's mean is known, so it is shrunk more.
        sds = np.column_stack([np.full(size, 30.0), np.where(np.eye(size), SLOPE_SD, SLOPE_SD / 4)])
        fit = fit_multinomial(U, classes, np.ones(len(classes)), np.diag(sds.ravel() ** -2))
        return cls(group, ends, fit.coefficients)

    def expected(self, mean: Floats) -> Floats:
        """(n, indicators) their expected values, from their conditional means."""
        U = np.vstack([np.ones(len(mean)), mean.T])
        chances = np.exp(log_chances(self.coefficients, U)[1:].T)
        return self.ends[0] + (self.ends[1] - self.ends[0]) * chances


@dataclass(frozen=True)
class ErrorQuantiles:
    centres: Floats  # (bins,) of the conditional means
    quantiles: Floats  # (bins, SCORES) of the errors, in conditional SDs
    reach: Floats  # (2,) no interval goes further: half way from the tails to the column's limits

    @classmethod
    def fit(cls, trial: TrialCells, limits: Floats) -> "ErrorQuantiles | None":
        """Nothing where the normal's quantiles will do."""
        mean, sd = trial.mean[:, 0], trial.sd[:, 0]
        unsure = sd > 0.01  # the others are fixed by the rest of their rows
        mean, errors = mean[unsure], ((trial.truth[:, 0] - mean) / sd)[unsure]
        if len(mean) < LEAST_CELLS or has_normal_tails(errors):
            return None
        bins = np.array_split(np.argsort(mean), np.clip(len(mean) // BIN_CELLS, 1, MAX_BINS))
        shares = special.ndtr(SCORES)
        return cls(
            np.array([mean[rows].mean() for rows in bins]),
            np.array([np.quantile(errors[rows], shares, method="weibull") for rows in bins]),
            (np.quantile(trial.truth, [0.01, 0.99]) + limits) / 2,
        )

    def end(self, mean: Floats, variance: Floats, total: Floats, score: float) -> Floats:
        """The quantile at a normal score. A shift's uncertainty raises `variance` to `total`."""
        by_bin = [np.interp(score, SCORES, quantiles) for quantiles in self.quantiles]
        error = np.interp(mean, self.centres, by_bin) * max(1.0, abs(score) / SCORES[-1])
        square = error * np.abs(error) * variance + score * abs(score) * (total - variance)
        return np.clip(mean + np.sign(square) * np.sqrt(np.abs(square)), *self.reach)


def calibrations(
    Z: Floats, wanted: set[int], categories: Sequence[list[int]], margins: Margins, predict: Predict
) -> tuple[list[LevelCalibration], dict[int, ErrorQuantiles]]:
    """For the `wanted` working columns that have enough values, and are not plainly normal."""
    sample = sample_of(Z, FOR_SUBGROUPS)
    seen = {k: sample[~np.isnan(sample[:, k]), k] for k in sorted(wanted)}
    seen = {k: values for k, values in seen.items() if len(values) >= LEAST_CELLS}
    indicators = {k for group in categories for k in group}
    groups = [group for group in categories if group[0] in seen]
    groups += [[k] for k in seen if k not in indicators and not has_normal_tails(seen[k])]
    levels, quantiles = [], {}
    for group, trial in zip(groups, _trials(Z, groups, predict), strict=True):
        limits = np.transpose([margins.working_limits(k) for k in group])
        if group[0] in indicators:
            levels.append(LevelCalibration.fit(group, limits, trial))
        elif errors := ErrorQuantiles.fit(trial, limits[:, 0]):
            quantiles[group[0]] = errors
    return levels, quantiles


def _trials(Z: Floats, groups: Sequence[list[int]], predict: Predict) -> list[TrialCells]:
    """One for each group of working columns, which is a number or a category's indicators."""
    missing, found = np.isnan(Z), []
    size = int(np.clip(ALL_TRIAL_CELLS / max(Z.shape[1] * len(groups), 1), 500, TRIAL_ROWS))
    for group in groups:
        gaps = missing[:, group[0]]
        seen = sample_of(np.flatnonzero(~gaps), size)
        truth, hidden = Z[seen], missing[seen]
        if gaps.any():
            hidden = hidden | missing[np.resize(sample_of(np.flatnonzero(gaps), size), len(seen))]
        hidden[:, group] = True
        mean, variance = (part[:, group] for part in predict(np.where(hidden, np.nan, truth)))
        leverage = np.minimum((1 + np.sum(~hidden, axis=1)) / np.sum(~gaps), 0.5)
        found.append(
            TrialCells(truth[:, group], mean, np.sqrt(np.maximum(variance, 1e-18)), leverage)
        )
    return found
