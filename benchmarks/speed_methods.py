"""The papers' methods, each timed beside its peer in the same run."""

from functools import partial

import numpy as np

import mnar_kernels as mk
from benchmarks import peers
from benchmarks.designs import factor_design, low_rank_design, saem_design, self_masking
from benchmarks.independent import logistic_maximum
from benchmarks.shared import comparison, publish, race


def model_based_em() -> dict[str, object]:
    data = low_rank_design(0)
    imputers = mk.LowRankMNARImputer(range(10), 2.0), mk.SoftImputer(2.0)
    ours, peer = race([partial(imputer.fit_transform, data.X) for imputer in imputers], 5)
    errors = f"error {data.error(ours.result):.2f} against {data.error(peer.result):.2f}"
    return comparison(
        "Model-based EM, 100 × 20", "softImpute, same penalty", ours, peer, errors, at_most=30
    )


def ppca_mnar() -> dict[str, object]:
    data = factor_design(0, 1000, 50, 5, 1.0, self_masking(20))
    imputer = mk.PPCAMNARImputer(range(20), range(20, 30), 5, 1.0, scale=False)
    baseline = mk.SoftImputer(scale=False)
    ours, peer = race([partial(each.fit_transform, data.X) for each in (imputer, baseline)], 5)
    errors = f"error {data.error(ours.result):.2f} against {data.error(peer.result):.2f}"
    case = "PPCA-MNAR, p = 50, rank 5, 1,260 aggregations"
    return comparison(case, "tuned softImpute", ours, peer, errors, at_most=1)


def logistic(solver: str, n: int, faster: float) -> dict[str, object]:
    """Accuracy is the distance from the maximum that an independent optimiser finds."""
    X, y = saem_design(0, n)
    fits = mk.IncompleteLogisticRegression(solver).fit, peers.misaem
    peers.import_all()
    ours, peer = race([partial(fit, X, y) for fit in fits], 3)
    best, summary = logistic_maximum(X, y), ours.result.summary()
    our_distance, theirs = (
        np.max(np.abs(estimate - best) / summary["std_error"])
        for estimate in (summary["estimate"], peer.result[0])
    )
    accuracy = f"{our_distance:.3f} against {theirs:.3f} standard errors from the maximum"
    case = f"Logistic fit with standard errors, {solver}, n = {n:,}"
    return comparison(case, "PyPI misaem", ours, peer, accuracy, faster=faster)


def main() -> None:
    publish("speed-methods", [model_based_em(), ppca_mnar(), logistic("saem", 1000, faster=1)])


if __name__ == "__main__":
    main()
