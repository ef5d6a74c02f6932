"""Runs checks with Great Expectations, and keeps only counts and row positions of the results.

An expectation costs as much to set up as a hundred thousand rows do to judge. So one that judges a
cell by its value alone is run once, on the distinct values of all the columns that share it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from expectations.errors import MnarError
from expectations.suite import BETWEEN, IN_SET, Check, CountCheck, Finding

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
    columns = [facts[check.arguments["column"]] for check in checks]
    by_value = {
        k: _witnesses(check, column.to_numpy())
        for k, (check, column) in enumerate(zip(checks, columns, strict=True))
        if check.expectation in (IN_SET, BETWEEN)
    }
    tallies = {
        k: _count(columns[k], rejected)
        for k, rejected in _rejected(checks, by_value).items()
        if checks[k].expectation == IN_SET or not rejected.size
    }
    rest = [k for k in range(len(checks)) if k not in tallies]
    tallies |= zip(rest, row_by_row(facts, [checks[k] for k in rest]), strict=True)
    return [tallies[k] for k in range(len(checks))]


def judge_counts(counted: Sequence[CountCheck]) -> list[Finding]:
    """One finding per `count_check`. They share a suite, and name no rows."""
    counts = {str(k): pd.Series(values, dtype=float) for k, (_, values) in enumerate(counted)}
    checks = [_on(check, name) for name, (check, _) in zip(counts, counted, strict=True)]
    tallies = zip(row_by_row(pd.DataFrame(counts), checks), checks, strict=True)
    return [replace(t.finding(check), failing_rows=0, first_rows=[]) for t, check in tallies]


def _on(check: Check, column: str) -> Check:
    return replace(check, arguments={**check.arguments, "column": column})


def row_by_row(facts: pd.DataFrame, checks: Sequence[Check]) -> list[Tally]:
    """The same, with each expectation run on every row of its own column."""
    tallies = []
    for result in _results(facts, checks, "SUMMARY"):
        judged = result["element_count"] - (result.get("missing_count") or 0)
        first = tuple(map(int, result.get("partial_unexpected_index_list") or ()))
        tallies.append(Tally(int(judged), int(result["unexpected_count"]), first))
    return tallies


def _witnesses(check: Check, values: np.ndarray) -> np.ndarray:
    """Values that all pass only if the whole column does. For a range, those are its extremes."""
    ends = np.array([np.fmin.reduce(values), np.fmax.reduce(values)] if values.size else [], float)
    found = ends if check.expectation == BETWEEN or np.all(ends == ends[:1]) else pd.unique(values)
    return np.unique(found[~np.isnan(found)]).astype(float)


def _rejected(checks: Sequence[Check], witnesses: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    """By check, those of its witnesses that do not meet its expectation.

    Great Expectations cuts a long list of them short, and such a check is left out.
    """
    sharing: dict[str, list[int]] = {}
    for k in witnesses:
        rule = checks[k].expectation, {**checks[k].arguments, "column": None}
        sharing.setdefault(repr(rule), []).append(k)
    pooled = {
        str(group[0]): pd.Series(np.unique(np.concatenate([witnesses[k] for k in group])))
        for group in sharing.values()
    }
    rules = [_on(checks[int(name)], name) for name in pooled]
    results = _results(pd.DataFrame(pooled), rules, "COMPLETE")
    return {
        k: np.intersect1d(witnesses[k], np.array(result.get("unexpected_list") or (), float))
        for group, result in zip(sharing.values(), results, strict=True)
        if result["unexpected_count"] == len(result.get("unexpected_list") or ())
        for k in group
    }


def _count(column: pd.Series, rejected: np.ndarray) -> Tally:
    values = column.to_numpy()
    failing = np.flatnonzero(np.isin(values, rejected) if rejected.size else [])
    judged = len(values) - int(np.count_nonzero(np.isnan(values)))
    return Tally(judged, len(failing), tuple(column.index[failing[:FIRST_ROWS]].tolist()))


def _results(facts: pd.DataFrame, checks: Sequence[Check], detail: str) -> list[dict[str, Any]]:
    groups = (checks[k : k + SUITE_SIZE] for k in range(0, len(checks), SUITE_SIZE))
    return [result for group in groups for result in _run_suite(facts, group, detail)]


def _run_suite(facts: pd.DataFrame, checks: Sequence[Check], detail: str) -> list[dict[str, Any]]:
    # Imported here because it takes seconds, and most commands never need it.
    import great_expectations as gx
    from great_expectations.data_context.types import base

    facts = facts[list(dict.fromkeys(check.arguments["column"] for check in checks))]
    # A context that is shared between threads returns wrong results, so each call has its own.
    config = base.DataContextConfig(
        store_backend_defaults=base.InMemoryStoreBackendDefaults(init_temp_docs_sites=False),
        progress_bars=base.ProgressBarsConfig(globally=False),
    )
    # It writes itself out as YAML after each addition, and this way to a batch adds the least.
    sources = gx.get_context(config, mode="ephemeral").data_sources
    batch = sources.pandas_default.read_dataframe(facts)
    expectations = [
        getattr(gx.expectations, check.expectation)(
            **check.arguments, severity=check.severity, meta={"position": position}
        )
        for position, check in enumerate(checks)
    ]
    outcome = batch.validate(
        gx.ExpectationSuite("spec", expectations=expectations),
        result_format={"result_format": detail, "partial_unexpected_count": FIRST_ROWS},
    )
    results = {r.expectation_config.meta["position"]: r.result for r in outcome.results}  # type: ignore[union-attr]
    for position, check in enumerate(checks):
        # An expectation that crashes comes back as a failure with an empty result.
        if "unexpected_count" not in results.get(position, {}):
            raise MnarError(f"The check {check.name} could not be run on some column.")
    return [results[position] for position in range(len(checks))]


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
