"""Judging a column's distinct values gives what Great Expectations gives for its rows."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from expectations.suite import BETWEEN, IN_SET, Check, count_check
from expectations.validation import judge_counts, row_by_row, validate

RULES = [
    (IN_SET, {"value_set": [1]}),
    (IN_SET, {"value_set": [0, 1, 2]}),
    (BETWEEN, {"min_value": 0, "max_value": 2.5}),
    (BETWEEN, {"min_value": -1.0}),
    ("ExpectColumnValuesToNotBeNull", {}),
]
CELLS = st.sampled_from([np.nan, 1.0, 1.0, 0.0, 2.0, -1.0, 2.5, 2.6, np.inf, -np.inf])


def checks_of(facts, rules):
    return [
        Check("any", name, "warning", expectation, {"column": name, **arguments}, "")
        for name in facts
        for expectation, arguments in rules
    ]


@pytest.mark.slow
@settings(max_examples=8)
@given(st.lists(st.tuples(CELLS, CELLS), min_size=1, max_size=30), st.integers(0, 1000))
def test_the_tallies_are_those_of_every_row(rows, first):
    facts = pd.DataFrame(rows, range(first, first + len(rows)), ["a", "b"])
    facts = facts.assign(empty=np.nan, flags=(facts["a"] > 0).astype(np.int8))
    checks = checks_of(facts, RULES)
    assert validate(facts, checks) == row_by_row(facts, checks)


def test_more_wrong_values_than_great_expectations_lists():
    facts = pd.DataFrame({"a": np.arange(700.0)})
    (tally,) = validate(facts, checks_of(facts, RULES[:1]))
    assert (tally.judged, tally.failing, tally.first_rows[:3]) == (700, 699, (0, 2, 3))


def test_each_count_is_judged_by_its_check_alone():
    counted = [
        (count_check(name, "died", least, f"too few: {name}"), counts)
        for name, least, counts in (("a", 10, [50, 9]), ("b", 10, [10]), ("c", 0, [-1]))
    ]
    found = [(f.column, f.passed, f.failing_rows, f.message) for f in judge_counts(counted)]
    assert found == [
        ("died", False, 0, "too few: a"),
        ("died", True, 0, ""),
        ("died", False, 0, "too few: c"),
    ]
    assert judge_counts([]) == []
