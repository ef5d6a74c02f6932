"""Tables that have each broken a well-known imputation tool."""

import numpy as np
import pandas as pd

from tests.helpers import correlated


def _frame(X):
    return pd.DataFrame(X).add_prefix("v")


def _with(column, n=120):
    truth, X = correlated(0, n, 4)
    gaps = np.random.default_rng(1).random(n) < 0.2
    return _frame(X).assign(extra=np.where(gaps, np.nan, column(truth)))


def _distinct_patterns():
    truth, _ = correlated(2, 127, 7)
    return _frame(np.where((np.arange(1, 128)[:, None] >> np.arange(7)) & 1, np.nan, truth))


def _would_go_negative():
    driver = np.linspace(0, 10, 120)
    amount = np.abs(driver - 4 + 0.3 * np.sin(np.arange(120)))
    return pd.DataFrame(
        {
            "v0": np.where(driver < 4.5, np.nan, amount),
            "v1": driver,
            "v2": np.cos(np.arange(120)) + driver,
        }
    )


TABLES = {
    "an empty column": _with(lambda truth: np.nan),
    "a constant column": _with(lambda truth: 7.5),
    "identical columns": _with(lambda truth: truth[:, 1]),
    "nearly identical columns": _with(lambda truth: truth[:, 1] + 0.01 * np.sin(np.arange(120))),
    "a sum": _with(lambda truth: truth[:, :3].sum(axis=1)),
    "no complete row, no two patterns alike, one empty": _distinct_patterns(),
    "fewer rows than columns": _frame(correlated(3, 24, 30)[1]),
    "extreme scales": _frame(correlated(4, 120, 4)[1] * [1e-6, 1e9, 1, 1e3]),
    "a regression that would go negative": _would_go_negative(),
}


def outcome(table):
    return (np.arange(len(table)) % 2 == 0).astype(int)


def assert_completed(name, filled):
    table = TABLES[name]
    pd.testing.assert_frame_equal(filled.where(table.notna()), table, check_exact=True)
    assert filled.isna().sum().tolist() == [len(table) * table[c].isna().all() for c in table]
    distance = ((filled - table.mean()) / table.std().clip(lower=1e-12)).abs()
    assert distance.max(axis=None) < 6
    if name == "a constant column":
        assert (filled["extra"] == 7.5).all()
    elif name == "identical columns":
        np.testing.assert_allclose(filled["extra"], filled["v1"], atol=1e-8)
    elif name == "a sum":
        np.testing.assert_allclose(
            filled["extra"], filled[["v0", "v1", "v2"]].sum(axis=1), atol=1e-8
        )
    elif name == "a regression that would go negative":
        assert filled["v0"].min() > 0
