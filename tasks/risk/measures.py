"""`Outcome.measures`, for the stages that still pass a spec and patients."""

from expectations.spec import Spec
from mnar_kernels.arrays import Floats
from tasks.ingest.extract import Patients
from tasks.outcomes import Observed, outcome_of
from tasks.outcomes.records import Metrics


def measures(spec: Spec, patients: Patients, predicted: Floats, plain: Floats) -> Metrics:
    return outcome_of(spec).measures(Observed.of(patients), predicted, plain)
