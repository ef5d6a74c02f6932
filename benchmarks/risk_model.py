"""Coverage and selection of the risk model, on the SAEM paper's design."""

import numpy as np

from benchmarks.designs import SAEM_BETA, SAEM_SPARSE_BETA, saem_design
from benchmarks.shared import in_parallel, publish, verdict
from mnar_kernels import IncompleteLogisticRegression, select_covariates
from mnar_kernels.arrays import Mask

RUNS = 2000


def covers(seed: int, n: int = 1000, missing: float = 0.1) -> Mask:
    summary = IncompleteLogisticRegression().fit(*saem_design(seed, n, missing=missing)).summary()
    return ((summary["lower"] <= SAEM_BETA) & (summary["upper"] >= SAEM_BETA)).to_numpy()


def finds_true_model(seed: int) -> bool:
    return select_covariates(*saem_design(seed, beta=SAEM_SPARSE_BETA)).selected == [0, 2, 4]


def main() -> None:
    rows: list[dict[str, object]] = []
    for n, missing in ((1000, 0.1), (10_000, 0.1), (1000, 0.4)):
        shares = np.mean(in_parallel(covers, ((seed, n, missing) for seed in range(RUNS))), axis=0)
        rows.append(
            {
                "Case": f"95% intervals, n = {n:,}, {missing:.0%} missing",
                "Result": f"cover {shares.min():.1%} to {shares.max():.1%}",
                "Target": "93% to 97%",
                "Met": verdict(shares.min() >= 0.93 and shares.max() <= 0.97),
            }
        )
    found = np.mean(in_parallel(finds_true_model, ((seed,) for seed in range(RUNS))))
    rows.append(
        {
            "Case": "BIC finds the true model, n = 1,000",
            "Result": f"{found:.1%}",
            "Target": "at least 90%",
            "Met": verdict(bool(found >= 0.9)),
        }
    )
    publish("risk-model", rows)


if __name__ == "__main__":
    main()
