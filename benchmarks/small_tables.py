"""Every method on small, awkward tables under MCAR, where none may do much worse than the mean."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

import mnar_kernels as mk
from benchmarks.shared import in_parallel, publish, real_table, verdict
from mnar_kernels.arrays import Floats

# Those that take `mnar` are told, wrongly, that the first column is self-masked.
METHODS = {
    "gaussian": mk.GaussianImputer([0]),
    "lowrank-mnar": mk.LowRankMNARImputer([0]),
    "ppca-mnar": mk.PPCAMNARImputer([0]),
    "mask": mk.MaskImputer(),
    "mask-bernoulli": mk.MaskImputer("bernoulli"),
    "mask-pca": mk.IterativePCAImputer(add_mask=True),
    "soft": mk.SoftImputer(),
    "pca": mk.IterativePCAImputer(),
    "ppca": mk.PPCAImputer(),
    "mean": mk.MeanImputer(),
}
SYNTHETIC = ("correlated", "independent", "sum", "twin", "binary", "skewed", "logged")
REAL = ("support", "crash2", "nhanes")
NEW_ROWS, RUNS, MOST = 400, 120, 1.3


class Scores(NamedTuple):
    """Errors are relative to the mean's. `beyond` is the farthest fill, in observed ranges."""

    training: float
    new: float
    beyond: float
    fell_back: bool


def small_table(kind: str, rows: int, p: int, rng: np.random.Generator) -> Floats:
    """A complete table of one of the kinds above."""
    if kind in REAL:
        table = real_table(kind).select_dtypes("number").iloc[:, 1:]
        table = table.loc[:, table.notna().mean() > 0.6].dropna().to_numpy(float)
        return rng.permutation(table)[:rows, rng.permutation(table.shape[1])[:p]]
    rank = 0 if kind == "independent" else rng.integers(1, 3)
    table = rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, p))
    table += rng.uniform(0.3, 1.2) * rng.normal(size=(rows, p))
    table /= table.std(axis=0)
    if kind == "sum":
        table[:, -1] = table[:, 0] + table[:, 1]
    elif kind == "twin":
        table[:, -1] = table[:, 1] + 0.02 * rng.normal(size=rows)
    elif kind == "binary":
        table[:, 1:3] = table[:, 1:3] > 0.8
    elif kind in ("skewed", "logged"):
        table[:, :2] = np.exp(0.8 * table[:, :2])
        return table
    return 100 + table * rng.uniform(1, 20, p)


def scores(method: str, kind: str, n: int, p: int, share: float, seed: int) -> Scores:
    rng = np.random.default_rng(seed)
    truth = small_table(kind, n + NEW_ROWS, p, rng)
    gaps = rng.random(truth.shape) < share
    X, imputer = np.where(gaps, np.nan, truth), clone(METHODS[method])
    if kind == "logged" and method != "mean":
        imputer.set_params(log=[0, 1])
    with warnings.catch_warnings(action="ignore"):
        filled = imputer.fit(X[:n]).transform(X)
    ours, plain = (
        gaps * ((guess - truth) / truth.std(axis=0)) ** 2
        for guess in (filled, np.nanmean(X[:n], axis=0))
    )
    low, high = np.nanmin(X[:n], axis=0), np.nanmax(X[:n], axis=0)
    beyond = np.maximum(filled - high, low - filled) / np.where(high > low, high - low, 1)
    return Scores(
        ours[:n].sum() / plain[:n].sum(),
        ours[n:].sum() / plain[n:].sum(),
        float(beyond[gaps].max()),
        any(note.kind == "fell_back" for note in imputer.notes_),
    )


def _case(run: int) -> tuple[str, int, int, float, int]:
    rng, kinds = np.random.default_rng([1, run]), SYNTHETIC + REAL
    n, share = rng.choice([60, 100, 200, 400]), rng.choice([0.1, 0.2, 0.3])
    return kinds[run % len(kinds)], int(n), int(rng.integers(3, 9)), float(share), 10_000 + run


def _row(method: str) -> dict[str, object]:
    found = pd.DataFrame(in_parallel(scores, ((method, *_case(run)) for run in range(RUNS))))
    over = int(np.sum(found[["training", "new"]].max(axis=1) > MOST))
    return {
        "Method": f"`{method}`",
        "Median error": f"{found['new'].median():.2f}",
        "Worst, training rows": f"{found['training'].max():.2f}",
        "Worst, new rows": f"{found['new'].max():.2f}",
        "Farthest fill": f"{found['beyond'].max():.2f}",
        "Fell back": f"{found['fell_back'].mean():.0%}",
        f"All at most {MOST}": verdict(not over) + (f", {over} of {RUNS} over" if over else ""),
    }


if __name__ == "__main__":
    publish("small-tables", [_row(method) for method in METHODS if method != "mean"])
