"""Section 6 and appendix A.5 of the SAEM paper."""

import numpy as np
import pandas as pd
from scipy import stats

import mnar_kernels as mk
from benchmarks import peers
from benchmarks.designs import SAEM_BETA, SAEM_SPARSE_BETA, saem_design
from benchmarks.inference import plain_logistic
from benchmarks.papers.page import box_plots, claim, listing
from benchmarks.shared import in_parallel, markdown
from mnar_kernels.arrays import Floats, Ints

RUNS, SELECTION_RUNS, DRAWS = 200, 300, 5
SCHEDULE = mk.Schedule(n_iter=120, n_burn=20, n_steps=5, n_final=60)
CASES = {
    "MCAR, n = 10,000": (10_000, None),
    "MAR on covariates": (1000, [1, 3]),
    "MAR on covariates and outcome": (1000, [1, 3, 5]),
}
TABLE_3 = {("aic", False): 60, ("aic", True): 65, ("bic", False): 92, ("bic", True): 94}

Interval = tuple[Floats, Floats]  # the estimates, and the half-widths of their 95% intervals


def _wald(estimate: Floats, variance: Floats) -> Interval:
    return estimate, stats.norm.ppf(0.975) * np.sqrt(variance)


def _pooled(draws: Floats, y: Ints) -> Interval:
    estimates, variances = zip(*(plain_logistic(draw[:, :5], y) for draw in draws), strict=True)
    pooled = mk.pool(estimates, variances)
    return pooled.estimate, pooled.upper - pooled.estimate


def estimate(case: str, seed: int) -> pd.DataFrame:
    (n, drivers), rng = CASES[case], np.random.default_rng([seed, 1])
    truth, y = saem_design(seed, n, missing=0)
    both = np.column_stack([truth, y])
    if drivers is None:
        both = mk.ampute(both, range(5), 0.1, random_state=rng)
    else:
        both = mk.ampute(both, [0, 2, 4], 1 / 6, "mar", drivers=drivers, random_state=rng)
    X, complete = both[:, :5], ~np.isnan(both).any(axis=1)
    found = {
        "no gaps": _wald(*plain_logistic(truth, y)),
        "complete cases": _wald(*plain_logistic(X[complete], y[complete])),
        "chained equations": _pooled(peers.chained_draws(both, DRAWS), y),
        "GaussianImputer": _pooled(
            mk.GaussianImputer(check=False).fit(both).sample(both, DRAWS, rng), y
        ),
    }
    for name, solver in (("SAEM", "saem"), ("exact", "exact")):
        summary = mk.IncompleteLogisticRegression(solver, schedule=SCHEDULE).fit(X, y).summary()
        found[name] = _wald(summary["estimate"].to_numpy(), summary["std_error"].to_numpy() ** 2)
    rows = {name: [b[3], *(np.abs(b - SAEM_BETA) <= half)] for name, (b, half) in found.items()}
    return pd.DataFrame(rows, index=["estimate", *(f"β{j}" for j in range(6))], dtype=float).T


def select(criterion: str, correlated: bool, seed: int) -> dict[str, bool]:
    X, y = saem_design(seed, beta=SAEM_SPARSE_BETA, correlated=correlated)
    truth, _ = saem_design(seed, beta=SAEM_SPARSE_BETA, missing=0, correlated=correlated)
    complete = ~np.isnan(X).any(axis=1)
    tables = {
        "observed": (X, y),
        "no gaps": (truth, y),
        "complete cases": (X[complete], y[complete]),
    }
    return {n: mk.select_covariates(*t, criterion).selected == [0, 2, 4] for n, t in tables.items()}


def _selection_claim(criterion: str, correlated: bool) -> dict[str, object]:
    calls = ((criterion, correlated, seed) for seed in range(SELECTION_RUNS))
    found, paper = (
        pd.DataFrame(in_parallel(select, calls)).mean() * 100,
        TABLE_3[criterion, correlated],
    )
    return claim(
        f"{criterion.upper()}, {'correlated' if correlated else 'independent'}",
        f"The observed criterion finds the true model in {paper}% (no more than 5 points fewer, say)",
        listing(found, *found.index, digits=0),
        found["observed"] >= paper - 5,
    )


def section() -> str:
    found = {c: pd.concat(in_parallel(estimate, ((c, k) for k in range(RUNS)))) for c in CASES}
    means = {case: table.groupby(level=0, sort=False).mean() for case, table in found.items()}
    mcar, _, outcome = CASES
    cover = means[mcar].drop(columns="estimate") * 100
    least, bias = cover.min(axis=1), {case: table["estimate"] - 1 for case, table in means.items()}
    worst = means[outcome].drop(columns="estimate").min(axis=1) * 100
    claims = [
        claim(
            mcar,
            "SAEM covers 93% to 95%",
            f"on average {cover.loc['SAEM'].mean():.1f}%",
            cover.loc["SAEM"].mean() >= 93,
        ),
        claim(
            mcar,
            "Chained equations cover as little as 77% (below 90%, say)",
            f"at worst {least['chained equations']:.1f}%",
            least["chained equations"] < 90,
        ),
        *(
            claim(
                case,
                "SAEM is unbiased for β3 = 1 (within 0.05, say)",
                listing(bias[case], "SAEM", "no gaps", "chained equations", "GaussianImputer"),
                abs(bias[case]["SAEM"]) < 0.05,
            )
            for case in CASES
        ),
        claim(
            outcome,
            "Complete cases are inaccurate",
            f"worst coverage: {listing(worst, 'complete cases', 'SAEM', digits=0)}",
            worst["complete cases"] < 90,
        ),
        *(_selection_claim(*key) for key in TABLE_3),
    ]
    panels = {
        c: pd.DataFrame(t["estimate"].groupby(level=0, sort=False).agg(list).to_dict())
        for c, t in found.items()
    }
    table = ({"Coverage (%)": name, **row.map("{:.1f}".format)} for name, row in cover.iterrows())
    return f"""## Logistic regression by SAEM

Jiang, Josse and Lavielle, section 6 and appendix A.5. Coverage and bias come from {RUNS} tables with 10%
of cells missing, so a coverage has a standard error of 1.5 points. Selection comes from {SELECTION_RUNS}
tables of 1,000 rows, with the exact solver. Chained equations are scikit-learn's `IterativeImputer`, drawing
from its posterior; the paper used R's mice, which matches donors. Both it and `GaussianImputer` make
{DRAWS} draws that include the outcome.

{markdown(claims)}

{markdown(table)}

{box_plots("saem", panels, "Estimate of β3, whose true value is 1")}
"""
