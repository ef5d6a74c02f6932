"""Runs checks with Great Expectations, and keeps only counts and row positions of the results."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from expectations.errors import MnarError
from expectations.suite import Check, Finding

FIRST_ROWS = 10
# Each expectation copies the whole frame and compares itself with the rest of its suite.
SUITE_SIZE = 16


@dataclass(frozen=True)
class Tally:
    """One check's result on some rows. Tallies of consecutive batches add up."""

    judged: int = 0
    failing: int = 0
    first_rows: tuple[int, ...] = ()

    def __add__(self, other: "Tally") -> "Tally":
        first = (self.first_rows + other.first_rows)[:FIRST_ROWS]
        return Tally(self.judged + other.judged, self.failing + other.failing, first)

    def finding(self, check: Check) -> Finding:
        share = self.failing / max(self.judged, 1)
        if share <= check.tolerated + 1e-12:
            return Finding(check.name, check.column, check.severity, True, self.failing)
        count = f"{self.failing:,} row{'' if self.failing == 1 else 's'}"
        text = check.failure if self.failing != 1 else _singular(check.failure)
        message = text.format(count=count, share=f"{share:.0%}")
        rows = [] if check.tolerated else list(self.first_rows)
        return Finding(check.name, check.column, check.severity, False, self.failing, message, rows)


def validate(facts: pd.DataFrame, checks: Sequence[Check]) -> list[Tally]:
    """One tally per check. The frame's index gives the rows' positions in the extract."""
    groups = (checks[k : k + SUITE_SIZE] for k in range(0, len(checks), SUITE_SIZE))
    return [tally for group in groups for tally in _validate_suite(facts, group)]


def _validate_suite(facts: pd.DataFrame, checks: Sequence[Check]) -> list[Tally]:
    # Imported here because it takes seconds, and most commands never need it.
    import great_expectations as gx
    from great_expectations.data_context.types.base import ProgressBarsConfig

    facts = facts[list(dict.fromkeys(check.arguments["column"] for check in checks))]
    # A context that is shared between threads returns wrong results, so each call has its own.
    context = gx.get_context(mode="ephemeral")
    context.variables.progress_bars = ProgressBarsConfig(globally=False)
    asset = context.data_sources.add_pandas("extract").add_dataframe_asset("facts")
    batch = asset.add_batch_definition_whole_dataframe("rows").get_batch({"dataframe": facts})
    expectations = [
        getattr(gx.expectations, check.expectation)(
            **check.arguments, severity=check.severity, meta={"position": position}
        )
        for position, check in enumerate(checks)
    ]
    outcome = batch.validate(
        gx.ExpectationSuite("spec", expectations=expectations),
        result_format={"result_format": "SUMMARY", "partial_unexpected_count": FIRST_ROWS},
    )
    results = {r.expectation_config.meta["position"]: r.result for r in outcome.results}  # type: ignore[union-attr]
    tallies = []
    for position, check in enumerate(checks):
        # An expectation that crashes comes back as a failure with an empty result.
        result = results.get(position, {})
        if "unexpected_count" not in result:
            raise MnarError(f"The check {check.name} of {check.column} could not be run.")
        judged = result["element_count"] - (result.get("missing_count") or 0)
        first = tuple(map(int, result.get("partial_unexpected_index_list") or ()))
        tallies.append(Tally(int(judged), int(result["unexpected_count"]), first))
    return tallies


def _singular(text: str) -> str:
    for plural, singular in (
        ("{count} hold ", "{count} holds "),
        ("{count} have ", "{count} has "),
        ("{count} are ", "{count} is "),
        ("They are ", "It is "),
        ("keep them", "keep it"),
    ):
        text = text.replace(plural, singular)
    return text
