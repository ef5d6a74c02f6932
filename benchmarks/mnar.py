"""Checked self-masking on real tables: three random columns each lose 35% of their values."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks import peers
from benchmarks.shared import in_parallel, publish, real_table, verdict
from mnar_kernels import GaussianImputer, ampute
from mnar_kernels.arrays import Floats, Ints

TABLES = ("icu_complete", "nhanes_complete")
SHARE, SLOPE = 0.35, 2.5
RUNS, HARMLESS_RUNS = 60, 200


class Trial(NamedTuple):
    """Errors are mean squares on the hidden cells, in each column's variances."""

    error: float
    mar_error: float
    peer_error: float
    coverage: float
    accepted: float


def hide(truth: Floats, case: str, seed: int) -> tuple[Floats, Ints, Floats | None]:
    """The table with its gaps, the columns that have them, and the outcome if there is one."""
    rng = np.random.default_rng(seed)
    columns = rng.choice(truth.shape[1], 3, replace=False)
    slope = SLOPE * {"high": 1, "low": -1}.get(case, rng.choice([-1, 1]))
    if case == "outcome":
        standard = (truth - truth.mean(axis=0)) / truth.std(axis=0)
        risk = standard @ rng.normal(size=truth.shape[1]) * 1.5 / np.sqrt(truth.shape[1])
        y = (rng.random(len(truth)) < expit(risk - 1)).astype(float)
        both = np.column_stack([truth, y])
        hidden = ampute(
            both, columns, SHARE, "mar", slope=slope / 2, drivers=[-1], random_state=rng
        )
        return hidden[:, :-1], columns, y
    if case == "uncorrelated":
        truth[:, columns] = rng.permuted(truth[:, columns], axis=0)
    mechanism = case if case in ("mcar", "mar", "general", "tails") else "logistic"
    whole = np.setdiff1d(np.arange(truth.shape[1]), columns)
    drivers = [rng.choice(whole)] if case == "general" else None
    hidden = ampute(
        truth, columns, SHARE, mechanism, slope=slope, drivers=drivers, random_state=rng
    )
    return hidden, columns, None


def trial(
    table: pd.DataFrame, case: str, seed: int, rivals: tuple[Callable[[Floats], Floats], ...] = ()
) -> Trial:
    truth = table.to_numpy(dtype=float, copy=True)
    X, columns, y = hide(truth, case, seed)
    gaps = np.isnan(X)

    def error(filled: Floats) -> float:
        return float(np.mean(((filled - truth) / truth.std(axis=0))[gaps] ** 2))

    imputer = GaussianImputer(mnar=columns).fit(X, y)
    lower, upper = imputer.interval(X)
    return Trial(
        error(imputer.transform(X)),
        error(GaussianImputer(check=False).fit_transform(X)),
        min((error(rival(X)) for rival in rivals), default=np.nan),
        float(np.mean(((lower <= truth) & (truth <= upper))[gaps])),
        float(np.mean(imputer.mechanisms_["used"] == "mnar")),
    )


def trials(name: str, case: str, runs: int, *, with_peers: bool = False) -> pd.DataFrame:
    rivals = (peers.iterative, peers.neighbours, peers.forest) if with_peers else ()
    table = real_table(name)
    return pd.DataFrame(in_parallel(trial, ((table, case, seed, rivals) for seed in range(runs))))


def self_masked(name: str) -> list[dict[str, object]]:
    return [
        _against_peers(name, f"{case} values", trials(name, case, RUNS, with_peers=True))
        for case in ("high", "low")
    ]


def _against_peers(name: str, case: str, found: pd.DataFrame) -> dict[str, object]:
    ratio, coverage = (found["error"] / found["peer_error"]).median(), found["coverage"].mean()
    return {
        "Table": name,
        "Hidden": case,
        "Accepted": f"{found['accepted'].mean():.0%}",
        "Our error": f"{found['error'].median():.2f}",
        "Best peer's": f"{found['peer_error'].median():.2f}",
        "Median ratio": f"{ratio:.2f}",
        "At most 0.55": verdict(ratio <= 0.55),
        "90% intervals cover": f"{coverage:.1%}",
        "At least 80%": verdict(coverage >= 0.8),
    }


def not_self_masked(name: str, case: str, label: str, target: bool) -> dict[str, object]:
    found = trials(name, case, HARMLESS_RUNS)
    ratio, coverage = found["error"] / found["mar_error"], found["coverage"].mean()
    row: dict[str, object] = {
        "Table": name,
        "True cause": label,
        "Accepted": f"{found['accepted'].mean():.1%}",
        "Median ratio to MAR": f"{ratio.median():.2f}",
        "Within 1.1": f"{(ratio <= 1.1).mean():.1%}",
        "Worst": f"{ratio.max():.2f}",
        "90% intervals cover": f"{coverage:.1%}",
    }
    covered = case != "mcar" or 0.87 <= coverage <= 0.93
    met = (ratio <= 1.1).mean() >= 0.99 and ratio.max() <= 1.5 and covered
    return row | ({"Met": verdict(met)} if target else {})


def main() -> None:
    harmless = {"mcar": "chance", "mar": "another column", "outcome": "the outcome"}
    wrong = {
        "tails": "both tails",
        "general": "own value and another column",
        "uncorrelated": "own value, uncorrelated column",
    }
    for section, cases in (("declared-wrongly", harmless), ("wrong-model", wrong)):
        rows = (not_self_masked(n, c, cases[c], cases is harmless) for n in TABLES for c in cases)
        publish(section, rows)
    publish("self-masked", (row for name in TABLES for row in self_masked(name)))


if __name__ == "__main__":
    main()
