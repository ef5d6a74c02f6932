"""Release 0.1's calls of the report."""

from mnar_kernels.arrays import Floats, Mask
from tasks.release.results import Results
from tasks.report.odds import Increment, increment
from tasks.risk.model import effect_table


def out_of_fold(results: Results) -> tuple[Mask, Floats]:
    """`Results.judged`, without the weights."""
    event, risk, _ = results.judged
    return event, risk


def steps(results: Results) -> dict[str, Increment]:
    """`increment` for each term of the full model."""
    assert results.risk
    table = effect_table(results.risk.model, results.risk.model.selection.full_model)
    return {row["term"]: increment(results, row) for row in table.to_dict("records")}
