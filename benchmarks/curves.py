"""Curves: prediction on the real registries beside boosted trees, and coverage in simulation.

Name the parts to run, or none for all of them: real, simulated, speed.
"""

import sys
from collections.abc import Callable, Hashable
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics import roc_auc_score

from benchmarks.cohorts import cohort_of, fold_rows, out_of_fold
from benchmarks.inference import full_logistic
from benchmarks.real_tables import TABLES
from benchmarks.registries import long_table
from benchmarks.shared import SHARED, comparison, in_parallel, publish, race, verdict
from mnar_kernels import GaussianImputer, IncompleteLogisticRegression, pool, select_covariates
from mnar_kernels.arrays import Floats, Ints, Mask
from mnar_kernels.splines import plain_terms
from tasks.ingest.request import Request

RUNS, DRAWS, ROWS = 200, 10, 2000
CAUSES = ("chance", "another column", "the outcome", "a known shift")
GRID = np.array([-1.8, -1.4, -1.0, -0.5, 0.5, 1.0, 1.4, 1.8])
SHIFT, NO_GAPS = 0.8, "no gaps"
KNOTS = stats.norm.ppf([0.05, 0.35, 0.65, 0.95])

Shape = Callable[[Floats], Floats]


def against_trees(name: str) -> dict[str, object]:
    id, outcome, _ = TABLES[name]
    request = Request(id=id, outcome=outcome, curves=True)
    spec, cohort = cohort_of(SHARED / "data" / f"{name}.parquet", request)
    patients, tests, judged = (
        cohort.sample,
        fold_rows(spec, cohort),
        partial(out_of_fold, spec, cohort),
    )
    ours = judged()
    levels = [column.has_levels for column in spec.modelled.values()]
    trees = HistGradientBoostingClassifier(
        learning_rate=0.03,
        max_iter=1000,
        max_depth=4,
        categorical_features=levels,
        early_stopping=True,
        n_iter_no_change=30,
        random_state=0,
    )
    X, y, known, theirs = patients.values, patients.outcome, np.concatenate(tests), []
    for test in tests:
        training = np.setdiff1d(known, test)
        theirs.append(trees.fit(X[training], y[training]).predict_proba(X[test])[:, 1])
    area, slope = roc_auc_score(y[known], np.concatenate(theirs)), ours["calibration_slope"] or 0
    return {
        "Table": name,
        "AUC with curves": f"{ours['auc']:.4f}",
        "Boosted trees": f"{area:.4f}",
        "Calibration slope": f"{slope:.3f}",
        "Met": verdict((ours["auc"] or 0) >= area - 0.007 and 0.9 <= slope <= 1.1),
        "By AIC": f"{judged(criterion='aic')['auc']:.4f}",
        "With terms for gaps": f"{judged(missing_indicators=True)['auc']:.4f}",
    }


def spline_u(x: Floats) -> Floats:
    """A natural spline, by SciPy, through four points of the parabola."""
    ends = CubicSpline(KNOTS, parabola(KNOTS), bc_type="natural")
    within = np.clip(x, KNOTS[0], KNOTS[-1])
    return np.asarray(ends(within) + ends(within, 1) * (x - within))


def parabola(x: Floats) -> Floats:
    return 0.5 * x**2 + 0.2 * x


def u_design(
    seed: int, cause: str, n: int = ROWS, shape: Shape = spline_u
) -> tuple[Floats, Ints, dict[Hashable, float]]:
    """Four correlated columns: a U, two lines and no effect. The first and third lose 30%."""
    rng = np.random.default_rng(seed)
    X = (rng.normal(size=(n, 1)) + rng.normal(size=(n, 4))) / np.sqrt(2)
    chance, moved = rng.random((2, n)), SHIFT if cause == "a known shift" else 0.0
    X[chance[0] < 0.3, 0] += moved
    y = 1 * (rng.random(n) < expit(-1.8 + shape(X[:, 0]) + 0.5 * X[:, 1] - 0.5 * X[:, 2]))
    shares = {"another column": expit(1.5 * X[:, 1] - 1.2), "the outcome": 0.24 + 0.26 * y}
    if cause != NO_GAPS:
        X[chance[0] < shares.get(cause, 0.3), 0] = X[chance[1] < 0.3, 2] = np.nan
    return X, y, {0: moved / np.nanstd(X[:, 0])} if moved else {}


def covered(
    seed: int, cause: str, shape: Shape = spline_u, n: int = ROWS, n_draws: int = DRAWS
) -> tuple[Mask, Mask]:
    """At each point of the grid, whether the model's band holds the truth, and the pooled one."""
    X, y, shifts = u_design(seed, cause, n, shape)
    model = IncompleteLogisticRegression(curves=[0], shifts=shifts).fit(X, y)
    curve, knots = model.curve(0, GRID), model.knots_[0]
    median = curve["against"].to_numpy()[:1]
    truth = shape(GRID) - shape(median)

    def terms(x: Floats) -> Floats:
        return np.column_stack([x, plain_terms(x, knots)])

    table, apart, fits = np.column_stack([X, y]), terms(GRID) - terms(median), []
    imputer = GaussianImputer(shifts=shifts, check=False, random_state=seed).fit(table)
    for draw in imputer.sample(table, n_draws, curves=[0]):
        beta, covariance = full_logistic(np.column_stack([terms(draw[:, 0]), draw[:, 1:4]]), y)
        fits.append((apart @ beta[1:4], np.diagonal(apart @ covariance[1:4, 1:4] @ apart.T)))
    estimates, variances = zip(*fits, strict=True)
    pooled = pool(estimates, variances)
    covered_by_band = (curve["lower"].to_numpy() <= truth) & (truth <= curve["upper"].to_numpy())
    return covered_by_band, (pooled.lower <= truth) & (truth <= pooled.upper)


def bent(seed: int, cause: str, shape: Shape = spline_u) -> list[bool]:
    """Whether the selection gives each column a spline."""
    X, y, shifts = u_design(seed, cause, ROWS, shape)
    model = select_covariates(X, y, curves=range(4), shifts=shifts, errors=False).model
    return [j in model.knots_ for j in range(4)]


def _simulated_row(shape: Shape, cause: str) -> dict[str, object]:
    calls = [(seed, cause, shape) for seed in range(RUNS)]
    covers, splines = np.mean(in_parallel(covered, calls), 0), np.mean(in_parallel(bent, calls), 0)
    band, pooled = (f"{shares.mean():.1%}, least {shares.min():.0%}" for shares in covers)
    return {
        "The U": "a spline" if shape is spline_u else "a parabola",
        "Gaps caused by": cause,
        "The model's band covers": band,
        "The pooled band covers": pooled,
        "The U gets a spline": f"{splines[0]:.0%}",
        "A line gets a spline": f"{splines[1:3].max():.1%}",
        "Met": verdict(covers.mean(axis=1).min() >= 0.9 and splines[1:3].max() <= 0.05),
    }


def speed() -> None:
    X, _, y = long_table(100_000)
    X, rows = pd.DataFrame(X), []
    for size in (1, 4):
        models = (IncompleteLogisticRegression(curves=range(k)) for k in (size, 0))
        with_curves, plain = race([partial(model.fit, X, y) for model in models], 1)
        case = f"A fit of 100,000 × 20 with {size} of its incomplete columns as splines"
        rows.append(comparison(case, "no spline", with_curves, plain, at_most=np.inf))
    publish(
        "curves-speed",
        ({k: row[k] for k in ("Case", "Against", "Seconds", "Ratio")} for row in rows),
    )


def real() -> None:
    publish("curves-real", in_parallel(against_trees, zip(TABLES)))


def simulated() -> None:
    cases = [*((spline_u, cause) for cause in CAUSES), (parabola, NO_GAPS), (parabola, "chance")]
    publish("curves-simulated", (_simulated_row(*case) for case in cases))


if __name__ == "__main__":
    for part in sys.argv[1:] or ["real", "simulated", "speed"]:
        {"real": real, "simulated": simulated, "speed": speed}[part]()
