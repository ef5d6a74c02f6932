"""Follow-up and numeric outcomes: synthetic designs, real tables, and R's survival package."""

import io
import subprocess
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.shared import SHARED
from mnar_kernels.arrays import Floats

BETA = np.array([0.7, -0.5, 0.3, 0.0])
COMPETING_BETA = np.array([0.5, 0.0, -0.4, 0.3])
DESIGNS = ("cox", "competing", "linear")


class FollowUp(NamedTuple):
    """A published table, and the flags of its one command."""

    time: str
    outcome: str
    positive: str
    horizon: float
    numbers: str  # its predictors that are numbers

    @property
    def flags(self) -> dict[str, object]:
        return {name: value for name, value in self._asdict().items() if name != "numbers"}


TABLES = {
    "flchain": FollowUp("futime", "death", "1", 3650, "age kappa lambda creatinine mgus"),
    "rotterdam": FollowUp("dtime", "death", "1", 1825, "age meno grade nodes pgr er hormon chemo"),
    "pbc": FollowUp("time", "status", "2", 1825, "age edema bili albumin protime stage"),
    "mgus2": FollowUp("futime", "death", "1", 120, "age hgb creat mspike"),
}


def complete_rows(name: str) -> tuple[pd.DataFrame, Floats]:
    """Some predictors, and y as `IncompleteCoxRegression` takes it."""
    case, table = TABLES[name], pd.read_csv(SHARED / "data" / "raw" / f"{name}.csv")
    table = table.dropna(subset=case.numbers.split())
    ends = table[case.outcome].to_numpy()
    causes = np.where(ends == int(case.positive), 1, 2 * (ends > 0))
    return table[case.numbers.split()].astype(float), np.column_stack([table[case.time], causes])


def progression() -> tuple[pd.DataFrame, Floats]:
    """`mgus2`'s malignancies, with death before one as the competing event."""
    X, _ = complete_rows("mgus2")
    table = pd.read_csv(SHARED / "data" / "raw" / "mgus2.csv").loc[X.index]
    causes = np.where(table["pstat"] == 1, 1, 2 * table["death"])
    return X, np.column_stack([table["ptime"], causes]).astype(float)


def design(seed: int, kind: str, n: int = 1000, gaps: bool = True) -> tuple[Floats, Floats]:
    """Four correlated columns. The first two lose about 30%, most where the outcome is worst."""
    rng = np.random.default_rng(seed)
    X = (rng.normal(size=(n, 1)) + rng.normal(size=(n, 4))) / np.sqrt(2)
    if kind == "linear":
        y = X @ BETA + 0.8 * rng.normal(size=n)
        chance = expit(1.5 * y - 1.2)
    else:
        ends = [rng.uniform(0.3, 2.5, n), (rng.exponential(size=n) / np.exp(X @ BETA)) ** (2 / 3)]
        if kind == "competing":
            ends.append(rng.exponential(2.5, n) / np.exp(X @ COMPETING_BETA))
        y = np.column_stack([np.min(ends, axis=0), np.argmin(ends, axis=0)])
        chance = 0.03 + 0.27 * (y[:, 1] == 1) / np.mean(y[:, 1] == 1)
    X[:, :2][gaps & (rng.random((n, 2)) < chance[:, None])] = np.nan
    return X, y


def in_r(script: str, X: pd.DataFrame, y: Floats, *arguments: object) -> Floats:
    """The script finds the table in d, with its last two columns time and cause, and sets out."""
    opening = (
        "suppressMessages(library(survival)); d <- read.csv('stdin'); a <- commandArgs(TRUE);"
        "x <- head(names(d), -2);"
    )
    ran = subprocess.run(
        ["Rscript", "-e", f"{opening}{script}; write.csv(out)", *map(str, arguments)],
        input=X.assign(time=y[:, 0], cause=y[:, 1]).to_csv(index=False),
        capture_output=True,
        text=True,
        check=True,
    )
    return np.asarray(pd.read_csv(io.StringIO(ran.stdout), index_col=0), dtype=float)


# The first 50 patients' cumulative incidence at a horizon, by the multi-state Cox model.
INCIDENCE = (
    "d$cause <- factor(d$cause); d$id <- seq_len(nrow(d));"
    "f <- coxph(reformulate(x, quote(Surv(time, cause))), d, id = id, ties = 'breslow');"
    "s <- survfit(f, newdata = d[1:50, x], se.fit = FALSE);"
    "out <- s$pstate[max(which(s$time <= as.numeric(a[1]))), , 2]"
)
# Each term's statistic and the global one, and last Harrell's C and its standard error.
PROPORTIONALITY = (
    "f <- coxph(reformulate(x, quote(Surv(time, cause == 1))), d, ties = 'breslow');"
    "out <- unname(c(cox.zph(f)$table[, 1], f$concordance[c('concordance', 'std')]))"
)
# Seconds, then the pooled estimates. The hazard is White and Royston's.
MICE_COX = (
    "suppressMessages(library(mice)); started <- Sys.time();"
    "d$hazard <- nelsonaalen(d, time, cause); p <- make.predictorMatrix(d); p[, 'time'] <- 0;"
    "m <- mice(d, 20, predictorMatrix = p, printFlag = FALSE, seed = 1);"
    "f <- reformulate(x, quote(Surv(time, cause)));"
    "fits <- lapply(1:20, function(k) coxph(f, complete(m, k)));"
    "took <- as.numeric(Sys.time() - started, units = 'secs'); b <- sapply(fits, coef);"
    "out <- unname(c(took, rowMeans(b)))"
)
