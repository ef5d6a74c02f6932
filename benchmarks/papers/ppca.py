"""Section 4 and appendix C of the PPCA paper."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import mnar_kernels as mk
from benchmarks.designs import factor_design, rv_coefficient, self_masking
from benchmarks.papers.page import box_plots, claim, listing
from benchmarks.shared import in_parallel, markdown, real_table
from mnar_kernels.arrays import Floats

RUNS, JESTER_RUNS = 20, 4
OURS = "PPCA-MNAR"


class Setting(NamedTuple):
    p: int = 10
    rank: int = 2
    noise_sd: float = 0.1
    masked: int = 7
    chance: Callable[[Floats], Floats] | None = None
    told_rank: int | None = None


def _losing(share: float) -> Callable[[Floats], Floats]:
    """Self-masking whose midpoint leaves about this share of the whole table missing."""
    return lambda t: expit(3 * (t[:, :7] - np.quantile(t[:, :7], 1 - share / 0.7, axis=0)))


def _general(truth: Floats) -> Floats:
    masked = truth[:, :10]
    return expit(masked + np.roll(masked, 1, axis=1) + np.roll(masked, 3, axis=1))


SETTINGS = {
    "Main": Setting(),
    **{f"σ = {sd}": Setting(noise_sd=sd) for sd in (0.3, 0.7, 1)},
    **{f"{share:.0%} missing": Setting(chance=_losing(share)) for share in (0.1, 0.5)},
    **{f"Rank 3, told {k}": Setting(20, 3, 0.8, 10, told_rank=k) for k in (2, 3, 4)},
    "General MNAR": Setting(20, 3, 0.8, 10, _general),
    **{f"p = 50, rank {rank}": Setting(50, rank, 1, 20) for rank in (2, 5)},
}


def run(name: str, seed: int) -> pd.DataFrame:
    """A row for each method. Biases are of the first column, in its SDs and variances."""
    p, rank, sd, masked, chance, told = SETTINGS[name]
    loadings = np.random.default_rng(2020).standard_normal((rank, p))
    data = factor_design(
        seed, 1000, p, rank, sd**2, chance or self_masking(masked), loadings=loadings
    )
    known = range(masked), range(masked, min(masked + 10, p)), told or rank, sd**2
    methods: dict[str, Any] = {
        OURS: mk.PPCAMNARImputer(*known, scale=False),
        "graphical": mk.PPCAMNARImputer(*known, estimator="graphical", scale=False),
        "MAR variant": mk.PPCAMNARImputer(*known, estimator="mar", scale=False),
        "EM under MAR": mk.PPCAImputer(told or rank, scale=False, tol=0.01),
        "soft": mk.SoftImputer(scale=False, tol=1e-4),
        "mean": mk.MeanImputer(),
        "GaussianImputer": mk.GaussianImputer(range(masked), check=False),
    }
    if name == "Main":
        methods["low-rank model"] = mk.LowRankMNARImputer(
            known[0], 1.0, sd**2, scale=False, tol=1e-3
        )
    variance, rows = sd**2 + loadings[:, 0] @ loadings[:, 0], {}
    for label, method in methods.items():
        filled = method.fit_transform(data.X)
        mean = getattr(method, "mean_", filled.mean(axis=0))[0]
        rows[label] = {
            "error": data.error(filled),
            "mean": (mean - data.offsets[0]) / np.sqrt(variance),
            "variance": getattr(method, "covariance_", np.cov(filled.T))[0, 0] / variance - 1,
            "rv": rv_coefficient(method.loadings_, loadings)
            if hasattr(method, "loadings_")
            else np.nan,
        }
    return pd.DataFrame(rows).T


def jester(seed: int) -> dict[str, float]:
    """The joke that is nearest 33% missing loses its high ratings, until 65% is missing."""
    truth = real_table("jester").to_numpy(dtype=float)
    shares = np.isnan(truth).mean(axis=0)
    j = int(np.abs(shares - 0.33).argmin())
    share = (0.65 - shares[j]) / (1 - shares[j])
    X = mk.ampute(truth, [j], share, "logistic", slope=3, random_state=seed)
    hidden = np.isnan(X[:, j]) & ~np.isnan(truth[:, j])
    methods = {
        OURS: mk.PPCAMNARImputer([j]),
        "EM under MAR": mk.PPCAImputer(tol=1.0),
        "soft": mk.SoftImputer(tol=1e-4),
        "mean": mk.MeanImputer(),
        "GaussianImputer": mk.GaussianImputer([j], check=False),
    }
    errors = {n: np.mean((m.fit_transform(X) - truth)[hidden, j] ** 2) for n, m in methods.items()}
    return {name: error / errors["mean"] for name, error in errors.items()}


def _lowest(setting: str, errors: pd.Series) -> dict[str, object]:
    baseline = errors.drop([OURS, "graphical", "GaussianImputer"], errors="ignore").idxmin()
    found = listing(errors, OURS, baseline, "GaussianImputer", digits=3)
    return claim(
        setting, "Its imputation error is the lowest", found, errors[OURS] < errors[baseline]
    )


def _unbiased(setting: str, medians: pd.DataFrame) -> dict[str, object]:
    ours, em = medians.loc[OURS], medians.loc["EM under MAR"]
    found = (
        f"mean {ours['mean']:+.2f} SD and variance {ours['variance']:+.0%};"
        f" EM {em['mean']:+.2f} SD and {em['variance']:+.0%}"
    )
    holds = abs(ours["mean"]) < 0.1 and abs(ours["variance"]) < 0.1
    return claim(
        setting, "Mean and variance are unbiased (within 0.1 SD and 10%, say)", found, holds
    )


def section() -> str:
    found = {s: pd.concat(in_parallel(run, ((s, k) for k in range(RUNS)))) for s in SETTINGS}
    medians = {setting: table.groupby(level=0).median() for setting, table in found.items()}
    errors = {s: t["error"].groupby(level=0, sort=False).agg(list) for s, t in found.items()}
    panels = {setting: pd.DataFrame(lists.to_dict()) for setting, lists in errors.items()}
    panels["Jester"] = pd.DataFrame(in_parallel(jester, ((k,) for k in range(JESTER_RUNS))))
    rv, ranks = (
        medians["Main"]["rv"],
        [medians[f"Rank 3, told {k}"]["error"][OURS] for k in (2, 3, 4)],
    )
    claims = [
        *(_lowest(s, table.median()) for s, table in panels.items() if "told" not in s),
        *(_unbiased(s, table) for s, table in medians.items() if "told" not in s),
        claim(
            "Main",
            "It recovers the loadings (RV above 0.98)",
            listing(rv, OURS, "EM under MAR", digits=4),
            rv[OURS] > 0.98,
        ),
        claim(
            "Wrong rank",
            "The error is stable (within a quarter, say)",
            "{:.2f}, {:.2f} and {:.2f} when told 2, 3 and 4".format(*ranks),
            max(ranks) < 1.25 * ranks[1],
        ),
    ]
    return f"""## Probabilistic PCA with MNAR data

Sportisse, Boyer and Josse, section 4 and appendix C. The figures are medians over {RUNS} tables of 1,000
rows, whose columns are moved off zero. The main setting has 10 columns, rank 2, σ = 0.1 and seven
self-masked columns. As in the paper, the rank, noise and pivots are given; softImpute tunes itself. On
Jester ({JESTER_RUNS} runs) every method tunes itself, and errors are relative to the mean's. The paper's
deep generative baseline is not run.

{markdown(claims)}

{box_plots("ppca", panels, "Imputation error", log=True)}
"""
