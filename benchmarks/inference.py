"""Coverage under self-masking, on the SAEM paper's design with three self-masked covariates."""

import numpy as np
from scipy import stats
from scipy.special import expit

from benchmarks.designs import SAEM_BETA, SAEM_MEANS, saem_design
from benchmarks.shared import in_parallel, publish, verdict
from mnar_kernels import GaussianImputer, IncompleteLogisticRegression, ampute, pool
from mnar_kernels.arrays import Floats, Ints, Mask

MASKED = [0, 2, 4]
RUNS, DRAWS = 500, 20


def self_masked_design(seed: int, n: int = 1000) -> tuple[Floats, Ints]:
    X, y = saem_design(seed, n, missing=0)
    return ampute(X, MASKED, 0.35, "logistic", slope=2.5, random_state=[seed, 1]), y


def plain_logistic(X: Floats, y: Ints) -> tuple[Floats, Floats]:
    """Estimates and their variances on complete data."""
    beta, covariance = full_logistic(X, y)
    return beta, covariance.diagonal()


def full_logistic(X: Floats, y: Ints) -> tuple[Floats, Floats]:
    """Estimates and their covariance, by Newton's method."""
    design, beta = np.column_stack([np.ones(len(X)), X]), np.zeros(X.shape[1] + 1)
    for _ in range(12):
        p = expit(design @ beta)
        covariance = np.linalg.inv(design.T * (p * (1 - p)) @ design)
        beta += covariance @ design.T @ (y - p)
    return beta, covariance


def pooled_cover(seed: int, mnar: list[int], check: bool, draws: int = DRAWS) -> tuple[Mask, Mask]:
    """Whether the pooled 95% intervals hold the masked columns' means, and the coefficients."""
    X, y = self_masked_design(seed)
    table = np.column_stack([X, y])
    imputer = GaussianImputer(mnar, check, random_state=seed).fit(table)
    completed = imputer.sample(table, draws)[:, :, :5]
    means = pool(completed.mean(axis=1), completed.var(axis=1, ddof=1) / len(X), len(X) - 1)
    estimates, variances = zip(*(plain_logistic(draw, y) for draw in completed), strict=True)
    fits = pool(estimates, variances, len(X) - 6)
    return (
        ((means.lower <= SAEM_MEANS) & (means.upper >= SAEM_MEANS))[MASKED],
        (fits.lower <= SAEM_BETA) & (fits.upper >= SAEM_BETA),
    )


def model_covers(seed: int, mnar: list[int], check: bool = False) -> Mask:
    X, y = self_masked_design(seed)
    if check:
        found = GaussianImputer(mnar).estimate_shifts(X, y)
        model = IncompleteLogisticRegression(shifts={j: s.by_own_value() for j, s in found.items()})
    else:
        model = IncompleteLogisticRegression(mnar=mnar)
    model.fit(X, y)
    errors = np.abs(np.r_[model.intercept_, model.coef_[0]] - SAEM_BETA)
    return errors <= stats.norm.ppf(0.975) * model.standard_errors_


def _row(analysis: str, quantity: str, covered: list[Mask], target: bool) -> dict[str, object]:
    shares = np.mean(covered, axis=0)
    return {
        "Analysis": analysis,
        "95% intervals for": quantity,
        "Cover": f"{shares.min():.1%} to {shares.max():.1%}",
        "At least 90%": verdict(shares.min() >= 0.9) if target else "",
    }


def main() -> None:
    rows = []
    for name, mnar, check in (
        ("Pooled draws, self-masking assumed", MASKED, False),
        ("Pooled draws, as a refresh does it", MASKED, True),
        ("Pooled draws, MAR", [], False),
    ):
        found = in_parallel(pooled_cover, ((seed, mnar, check) for seed in range(RUNS)))
        rows.append(_row(name, "means", [means for means, _ in found], bool(mnar)))
        rows.append(_row(name, "coefficients", [betas for _, betas in found], bool(mnar)))
    for name, mnar, check in (
        ("Risk model, self-masking assumed", MASKED, False),
        ("Risk model, as a refresh does it", MASKED, True),
        ("Risk model, MAR", [], False),
    ):
        covered = in_parallel(model_covers, ((seed, mnar, check) for seed in range(RUNS)))
        rows.append(_row(name, "coefficients", covered, bool(mnar)))
    publish("inference", rows)


if __name__ == "__main__":
    main()
