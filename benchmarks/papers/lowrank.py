"""Section 4 of the low-rank paper."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import mnar_kernels as mk
from benchmarks.designs import Simulated, factor_design, low_rank_design, self_masking
from benchmarks.papers.page import box_plots, claim, listing
from benchmarks.shared import in_parallel, markdown
from mnar_kernels.arrays import Floats

RUNS, TUNED_RUNS = 50, 20
PENALTIES = (0.75, 1.5, 3, 4.5, 7, 10)


def _least_related(truth: Floats) -> Floats:
    return expit(3 * truth.take([np.abs(np.corrcoef(truth.T)).argmin(axis=0)[0]], axis=1))


# Columns, rank, noise variance, and the chance of a gap.
SETTINGS: dict[str, tuple[int, int, float, Callable[[Floats], Floats]]] = {
    "Univariate": (4, 1, 0.8, self_masking(1)),
    "Bivariate": (50, 4, 0.8, lambda truth: expit(np.multiply([3, 2], truth[:, :2] - [0, 1]))),
    **{f"Multivariate, σ² = {v}": (20, 4, v, self_masking(10)) for v in (0.2, 0.5, 0.8)},
    "MAR, rank 1": (4, 1, 0.8, lambda truth: expit(3 * truth[:, [1]])),
    "MAR, rank 4": (50, 4, 0.8, _least_related),
    "Probit": (4, 1, 0.8, lambda truth: ndtr(truth[:, :1])),
}
REALISTIC = "Off zero, self-tuned"


def _paper_data(setting: str, seed: int) -> Simulated:
    (p, rank, noise, chance), rng = SETTINGS[setting], np.random.default_rng([seed, 1])
    if p == 4:
        signal = np.outer(rng.standard_normal(100), [1, 1.1, 1.2, 1.3])
    else:
        u, d, vt = np.linalg.svd(rng.standard_normal((100, p)), full_matrices=False)
        signal = u[:, :rank] * d[:rank] @ vt[:rank]
    return factor_design(seed, 100, p, rank, noise, chance, signal=signal, moved=False)


def as_in_the_paper(setting: str, seed: int) -> dict[str, float]:
    """No intercepts, the noise and rank given, and each penalty chosen by the true error."""
    data, (_, rank, noise, _) = _paper_data(setting, seed), SETTINGS[setting]
    masked = np.flatnonzero(np.isnan(data.X).any(axis=0))
    penalised: dict[str, Callable[..., mk.SoftImputer | mk.MaskImputer | mk.LowRankMNARImputer]] = {
        "model": partial(mk.LowRankMNARImputer, masked, noise_variance=noise),
        "Bernoulli mask": partial(mk.MaskImputer, "bernoulli"),
        "Gaussian mask": mk.MaskImputer,
        "soft": mk.SoftImputer,
    }
    errors = {
        name: min(
            data.error(
                make(penalty=value, center=False, scale=False, tol=1e-4).fit_transform(data.X)
            )
            for value in PENALTIES
        )
        for name, make in penalised.items()
    }
    others = {
        "PCA with mask": mk.IterativePCAImputer(rank, add_mask=True, scale=False, tol=1e-5),
        "PCA": mk.IterativePCAImputer(rank, scale=False, tol=1e-5),
        "mean": mk.MeanImputer(),
        "GaussianImputer": mk.GaussianImputer(masked, check=False),
        "the same, by default": mk.GaussianImputer(masked),
    }
    return errors | {name: data.error(m.fit_transform(data.X)) for name, m in others.items()}


def as_in_practice(seed: int) -> dict[str, float]:
    data = low_rank_design(seed)
    methods = {
        "model": mk.LowRankMNARImputer(range(10)),
        "Bernoulli mask": mk.MaskImputer("bernoulli"),
        "Gaussian mask": mk.MaskImputer(),
        "soft": mk.SoftImputer(),
        "PCA with mask": mk.IterativePCAImputer(add_mask=True),
        "PCA": mk.IterativePCAImputer(),
        "mean": mk.MeanImputer(),
        "GaussianImputer": mk.GaussianImputer(range(10), check=False),
        "the same, by default": mk.GaussianImputer(range(10)),
    }
    return {name: data.error(method.fit_transform(data.X)) for name, method in methods.items()}


def _claims(medians: dict[str, pd.Series]) -> list[dict[str, object]]:
    def below(
        setting: str, says: str, winner: str, loser: str, factor: float = 1
    ) -> dict[str, object]:
        found = medians[setting]
        return claim(
            setting, says, listing(found, winner, loser), found[winner] < factor * found[loser]
        )

    def wins(setting: str) -> dict[str, object]:
        baseline = (
            medians[setting].drop(["model", "GaussianImputer", "the same, by default"]).idxmin()
        )
        return below(setting, "The model predicts best", "model", baseline)

    multivariate = [name for name in SETTINGS if name.startswith("Multi")]
    bernoulli = "The Bernoulli mask far outdoes MAR (by a fifth, say)"
    return [
        *map(wins, ["Univariate", "Bivariate", *multivariate, "Probit", REALISTIC]),
        below(
            "Univariate", "A Gaussian mask does not help softImpute", "soft", "Gaussian mask", 1.05
        ),
        below("Univariate", "The mask helps PCA", "PCA with mask", "PCA"),
        *(
            below(name, bernoulli, "Bernoulli mask", "soft", 0.8)
            for name in [*multivariate, REALISTIC]
        ),
        below("MAR, rank 1", "The model still helps", "model", "soft"),
        below("MAR, rank 4", "The model does no harm", "model", "soft", 1.05),
    ]


def section() -> str:
    seeds = range(RUNS)
    found = {
        s: pd.DataFrame(in_parallel(as_in_the_paper, ((s, k) for k in seeds))) for s in SETTINGS
    }
    found[REALISTIC] = pd.DataFrame(in_parallel(as_in_practice, ((k,) for k in range(TUNED_RUNS))))
    medians = {setting: table.median() for setting, table in found.items()}
    rows = ({"Setting": s, **m.map("{:.2f}".format)} for s, m in medians.items())
    return f"""## Low-rank estimation with MNAR data

Sportisse, Boyer and Josse, section 4. The figures are medians of the prediction error, their equation
(12), over {RUNS} tables of 100 rows. As in the paper, columns have mean zero and get no intercept, which
hands each penalised method the true mean; the noise and rank are given; and each penalty is chosen by the
true error. The last setting removes those favours: the multivariate case at σ² = 0.5, with Θ a product of
normal factors, columns moved off zero, and only the MNAR columns given ({TUNED_RUNS} tables).

With only 100 rows, and up to 50 columns, the unchecked `GaussianImputer` has too little to estimate a shift
from, and under MAR it is disastrous. That is why, by default, it allows for other causes of the gaps.

{markdown(_claims(medians))}

{markdown(rows)}

{box_plots("lowrank", found, "Prediction error")}
"""
