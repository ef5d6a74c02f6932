"""The estimators, each timed beside its peers in the same run, with accuracy next to time."""

import shutil
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import mnar_kernels as mk
from benchmarks import peers
from benchmarks.registries import long_table
from benchmarks.shared import Timed, comparison, publish, race, real_table
from benchmarks.speed_methods import logistic
from mnar_kernels.arrays import Floats

# Of each imputer, ours too. The peers take minutes.
RUNS = 1
# By name: the peer, and how many times faster we are to be.
Baselines = dict[str, tuple[Callable[[Floats], object], float]]


def stepwise() -> dict[str, object]:
    table = real_table("support")
    X, y = table.select_dtypes("number").drop(columns=["id", "hospdead", "edu"]), table["hospdead"]
    fits = mk.select_covariates, mk.IncompleteLogisticRegression().fit
    ours, single = race([partial(fit, X, y) for fit in fits], 5)
    gain = f"BIC {single.result.bic_ - ours.result.model.bic_:.0f} below the full model's"
    return comparison(
        f"Stepwise BIC over {X.shape[1]} covariates, `support`",
        "one fit",
        ours,
        single,
        gain,
        at_most=15,
    )


def imputation(
    case: str,
    X: Floats,
    truth: Floats,
    mnar: list[int],
    baselines: Baselines,
) -> Iterator[dict[str, object]]:
    hidden = np.isnan(X) & ~np.isnan(truth)

    def error(run: Timed) -> float:
        return float(np.mean(((run.result - truth) / np.nanstd(truth, axis=0))[hidden] ** 2))

    peers.import_all()
    imputers = [
        mk.GaussianImputer(mnar).fit_transform,
        *(baseline for baseline, _ in baselines.values()),
    ]
    ours, *others = race([partial(imputer, X) for imputer in imputers], RUNS)
    for (name, (baseline, faster)), peer in zip(baselines.items(), others, strict=True):
        peer = peer.result if baseline is peers.mice else peer  # R times itself
        errors = f"error {error(ours):.2f} against {error(peer):.2f}"
        yield comparison(f"`GaussianImputer`, {case}", name, ours, peer, errors, faster=faster)


def main() -> None:
    rows = [logistic("exact", n, faster=300) for n in (1000, 10_000)] + [stepwise()]
    baselines: Baselines = {
        "IterativeImputer": (peers.iterative, 5.0),
        "miceforest": (peers.forest, 20.0),
    }
    if shutil.which("Rscript") and peers.has_mice():
        baselines["R mice, mean of 5 draws"] = peers.mice, 0
    rows += imputation("100,000 × 20, three `mnar`", *long_table(100_000)[:2], [0, 1, 2], baselines)
    jester = real_table("jester").to_numpy(dtype=float)
    X = mk.ampute(jester, share=0.02, random_state=0)
    rows += imputation("Jester", X, jester, [], {"IterativeImputer": (peers.iterative, 1)})
    publish("speed-kernels", rows)


if __name__ == "__main__":
    main()
