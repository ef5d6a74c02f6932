"""The real registries with no spec: prediction out of fold, and the share of rows flagged."""

import numpy as np

from benchmarks.shared import SHARED, in_parallel, publish, verdict
from tasks.ingest.loading import ingest
from tasks.ingest.resolution import Request
from tasks.quality.outliers import screen
from tasks.risk import validation

# The id, the outcome, and the least AUC that will do.
TABLES = {
    "support": ("id", "hospdead", 0.83),
    "crash2": ("entryid", "death", 0.82),
    "nhanes": ("ID", "Diabetes", 0.79),
}


def measure(name: str) -> dict[str, object]:
    id, outcome, target = TABLES[name]
    extract = ingest(SHARED / "data" / f"{name}.parquet", Request(id=id, outcome=outcome)).extract
    spec, patients = extract.spec, extract.patients().in_order(extract.order)
    tests = validation.folds(spec, patients)
    predicted = [validation.predict_fold(spec, patients, test) for test in tests]
    auc = validation.evaluate(spec, patients, tests, predicted).metrics["auc"] or 0
    return {
        "Table": name,
        "Rows": f"{len(patients):,}",
        "Flagged": f"{np.mean(screen(extract, patients).flagged):.2%}",
        "AUC": f"{auc:.3f}",
        "Target": f"at least {target}",
        "Met": verdict(auc >= target),
    }


if __name__ == "__main__":
    publish("real-tables", in_parallel(measure, ((name,) for name in TABLES)))
