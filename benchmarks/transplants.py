"""A wrong declaration on real patterns of gaps, where the truth is known.

A column that is really incomplete is dropped, and a complete column is hidden in the rows where it
was missing. The gaps then have all their real causes. The hidden column is declared MNAR.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.real_tables import TABLES
from benchmarks.shared import in_parallel, publish, real_table, verdict
from mnar_kernels import GaussianImputer

DONORS = {
    "support": ["pafi", "alb", "bili", "edu", "income"],
    "crash2": ["cc", "sbp"],
    "nhanes": ["Poverty", "TotChol", "BPSysAve"],
}
MIN_DISTINCT, MAX_MISSING, MIN_GAPS = 15, 0.1, 30


class Transplant(NamedTuple):
    accepted: bool
    ratio: float  # of its error to that of MAR
    coverage: float


def cases(name: str) -> Iterator[tuple[str, str, str]]:
    """Each donor of gaps with each many-valued, well observed column."""
    source, table = real_table(name), _numbers(name)
    targets = table.columns[(table.nunique() >= MIN_DISTINCT) & (table.isna().mean() < MAX_MISSING)]
    for donor, target in product(DONORS[name], targets):
        if np.sum(source[donor].isna() & table[target].notna()) >= MIN_GAPS:
            yield name, donor, target


def transplant(name: str, donor: str, target: str) -> Transplant:
    source, table = real_table(name), _numbers(name).drop(columns=donor, errors="ignore")
    known = table[target].notna()
    table, gaps = table[known], source[donor].isna()[known].to_numpy()
    truth, j = table[target].to_numpy()[gaps], table.columns.get_loc(target)
    X = table.assign(**{target: table[target].mask(gaps)})
    declared = GaussianImputer([target]).fit(X, source[TABLES[name][1]][known])
    own, mar = (
        np.mean((imputer.transform(X)[gaps, j] - truth) ** 2)
        for imputer in (declared, GaussianImputer(check=False).fit(X))
    )
    lower, upper = (end[gaps, j] for end in declared.interval(X))
    covered = np.mean((lower <= truth) & (truth <= upper))
    return Transplant(bool(declared.gaussian_.tilted.size), float(own / mar), float(covered))


def _numbers(name: str) -> pd.DataFrame:
    return (
        real_table(name).drop(columns=list(TABLES[name][:2])).select_dtypes("number").astype(float)
    )


def _row(name: str) -> dict[str, object]:
    found = pd.DataFrame(in_parallel(transplant, cases(name)))
    within = np.mean(found["ratio"] <= 1.1)
    return {
        "Table": name,
        "Cases": len(found),
        "Accepted": int(found["accepted"].sum()),
        "Within 1.1": f"{within:.1%}",
        "Worst": f"{found['ratio'].max():.2f}",
        "90% intervals cover": f"{found['coverage'].mean():.1%}",
        "Met": verdict(within >= 0.99 and found["ratio"].max() <= 1.5),
    }


if __name__ == "__main__":
    publish("transplants", [_row(name) for name in DONORS])
