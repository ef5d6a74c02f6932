"""Other people's tools, with their default settings. `pip install ".[peers]"` installs them."""

import io
import subprocess
from importlib import import_module

import numpy as np
import pandas as pd
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer

from benchmarks.shared import Timed
from mnar_kernels.arrays import Floats


def import_all() -> None:
    """Call this before timing, so that no peer pays for its import."""
    for name in ("miceforest", "misaem"):
        import_module(name)


def iterative(X: Floats) -> Floats:
    return IterativeImputer(random_state=0).fit_transform(X)


def neighbours(X: Floats) -> Floats:
    """On standardised columns, without which distances would mean little."""
    centre, scale = np.nanmean(X, axis=0), np.nanstd(X, axis=0)
    return KNNImputer().fit_transform((X - centre) / scale) * scale + centre


def forest(X: Floats, mean_match_candidates: int = 0) -> Floats:
    """miceforest's predictions. Its default, matching a donor's value, has a larger error."""
    import miceforest

    frame = pd.DataFrame(X).add_prefix("x")
    kernel = miceforest.ImputationKernel(
        frame, mean_match_candidates=mean_match_candidates, random_state=0
    )
    kernel.mice(5)
    return kernel.complete_data().to_numpy()


def chained_draws(X: Floats, n_draws: int) -> Floats:
    imputers = (
        IterativeImputer(sample_posterior=True, max_iter=5, skip_complete=True, random_state=seed)
        for seed in range(n_draws)
    )
    return np.array([imputer.fit_transform(X) for imputer in imputers])


def misaem(X: Floats, y: np.ndarray) -> tuple[Floats, Floats]:
    """PyPI misaem's estimates and standard errors, the intercept first."""
    from misaem import SAEMLogisticRegression

    model = SAEMLogisticRegression(random_state=0).fit(X, y, progress_bar=False)
    return np.r_[np.ravel(model.intercept_), np.ravel(model.coef_)], np.ravel(model.std_err_)


def has_mice() -> bool:
    return subprocess.run(["Rscript", "-e", "library(mice)"], capture_output=True).returncode == 0


def mice(X: Floats) -> Timed:
    """The mean of mice's five draws. Starting R, loading and passing the table are not timed."""
    script = (
        "suppressMessages(library(mice)); table <- read.csv('stdin');"
        " took <- system.time(draws <- complete(mice(table, printFlag = FALSE, seed = 1), 'all'));"
        " cat(took[['elapsed']], fill = TRUE); write.csv(Reduce('+', draws) / length(draws))"
    )
    table = pd.DataFrame(X).add_prefix("x").to_csv(index=False)
    ran = subprocess.run(
        ["Rscript", "-e", script], input=table, capture_output=True, text=True, check=True
    )
    seconds, _, filled = ran.stdout.partition("\n")
    return Timed(float(seconds), pd.read_csv(io.StringIO(filled), index_col=0).to_numpy())


_MICE_DRAWS = """
suppressMessages(library(mice))
tables <- read.csv('stdin', stringsAsFactors = TRUE, na.strings = '')
draws <- as.integer(commandArgs(TRUE)[1])
one <- function(table) complete(mice(table[-1], m = draws, printFlag = FALSE, seed = 1), 'long')
took <- system.time(drawn <- lapply(split(tables, tables[[1]]), one))
cat(took[['elapsed']], fill = TRUE)
write.csv(do.call(rbind, drawn)[names(tables)[-1]], row.names = FALSE)
"""


def mice_draws(tables: list[pd.DataFrame], n_draws: int) -> Timed:
    """For each table, a list of its draws. The tables are alike in their columns and length."""
    first = tables[0]
    levels = [name for name in first if isinstance(first[name].dtype, pd.CategoricalDtype)]
    # A letter before each level keeps R from reading it as a number.
    stacked = pd.concat(tables, keys=range(len(tables))).droplevel(1)
    stacked = stacked.assign(**{name: "L" + stacked[name].astype("string") for name in levels})
    ran = subprocess.run(
        ["Rscript", "-e", ";".join(_MICE_DRAWS.strip().splitlines()), str(n_draws)],
        input=stacked.to_csv(),
        capture_output=True,
        text=True,
        check=True,
    )
    seconds, _, text = ran.stdout.partition("\n")
    drawn = pd.read_csv(io.StringIO(text)).set_axis(first.columns, axis=1)
    drawn = drawn.assign(**{n: drawn[n].str[1:].astype(first[n].dtype) for n in levels})
    each = [drawn[i : i + len(first)] for i in range(0, len(drawn), len(first))]
    return Timed(float(seconds), [each[i : i + n_draws] for i in range(0, len(each), n_draws)])
