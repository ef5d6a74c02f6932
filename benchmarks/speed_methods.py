"""The papers' methods, each timed beside its peer in the same run."""

import numpy as np

import mnar_kernels as mk
from benchmarks import peers
from benchmarks.designs import factor_design, low_rank_design, saem_design, self_masking
from benchmarks.shared import comparison, publish, timed


def model_based_em() -> dict[str, object]:
    data = low_rank_design(0)
    ours = timed(lambda: mk.LowRankMNARImputer(range(10), 2.0).fit_transform(data.X), 5)
    peer = timed(lambda: mk.SoftImputer(2.0).fit_transform(data.X), 5)
    errors = f"error {data.error(ours.result):.2f} against {data.error(peer.result):.2f}"
    return comparison(
        "Model-based EM, 100 × 20", "softImpute, same penalty", ours, peer, errors, at_most=30
    )


def ppca_mnar() -> dict[str, object]:
    data = factor_design(0, 1000, 50, 5, 1.0, self_masking(20))
    imputer = mk.PPCAMNARImputer(range(20), range(20, 30), 5, 1.0, scale=False)
    ours = timed(lambda: imputer.fit_transform(data.X), 3)
    peer = timed(lambda: mk.SoftImputer(scale=False).fit_transform(data.X), 3)
    errors = f"error {data.error(ours.result):.2f} against {data.error(peer.result):.2f}"
    case = "PPCA-MNAR, p = 50, rank 5, 1,260 aggregations"
    return comparison(case, "tuned softImpute", ours, peer, errors, at_most=1)


def logistic(solver: str, n: int, faster: float) -> dict[str, object]:
    """Accuracy is the distance from the likelihood's maximum, which the tests check against R."""
    X, y = saem_design(0, n)
    best = mk.IncompleteLogisticRegression().fit(X, y).summary()
    ours = timed(
        lambda: mk.IncompleteLogisticRegression(solver).fit(X, y), 10 if solver == "exact" else 2
    )
    peer = timed(lambda: peers.misaem(X, y))
    own, theirs = (
        np.max(np.abs(estimate - best["estimate"]) / best["std_error"])
        for estimate in (ours.result.summary()["estimate"], peer.result[0])
    )
    accuracy = f"{own:.2f} against {theirs:.2f} standard errors from the maximum"
    case = f"Logistic fit with standard errors, {solver}, n = {n:,}"
    return comparison(case, "PyPI misaem", ours, peer, accuracy, faster=faster)


def main() -> None:
    publish("speed-methods", [model_based_em(), ppca_mnar(), logistic("saem", 1000, faster=1)])


if __name__ == "__main__":
    main()
