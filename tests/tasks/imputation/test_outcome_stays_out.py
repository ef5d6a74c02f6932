"""The outcome helps to choose a declared column's mechanism, and reaches no fill otherwise."""

import numpy as np
import pandas as pd
import pytest

from mnar_kernels import ampute
from tests.direct import run
from tests.helpers import QUICK, read, refreshed

pytestmark = pytest.mark.slow


def complete(n=1500):
    rng = np.random.default_rng(0)
    severity = rng.normal(size=n)
    table = pd.DataFrame(severity[:, None] + 0.7 * rng.normal(size=(n, 5))).add_prefix("sign")
    return table.assign(died=(severity + rng.logistic(size=n) > 1).astype(int))


def fills(folder, table, **options):
    release = refreshed(folder, table, QUICK, outcome="died", **options)
    used = read(release, "mechanisms").set_index("column")["used"]["sign0"]
    return read(release, "imputed").drop(columns="died"), used, release


@pytest.mark.parametrize("method", ["gaussian", "lowrank-mnar"])
def test_with_the_same_mechanism_other_outcomes_give_the_same_fills(tmp_path, method):
    table = ampute(complete(), ["sign0"], 0.3, "logistic", random_state=0)
    table = ampute(table, ["sign1"], 0.2, random_state=1)
    others = table.assign(died=table["died"].to_numpy()[::-1])
    options = {"mnar": ["sign0"], "method": method}
    first, used, release = fills(tmp_path / "a", table, **options)
    second, used_again, _ = fills(tmp_path / "b", others, **options)
    assert used == used_again == "mnar"
    assert first.equals(second)
    run("score", tmp_path / "b/extract.parquet", release, tmp_path / "scored.parquet")
    pd.testing.assert_frame_equal(
        pd.read_parquet(tmp_path / "scored.parquet")[first.columns], first
    )


def test_gaps_that_the_outcome_causes_are_filled_as_if_nothing_were_declared(tmp_path):
    table = ampute(complete(), ["sign0"], 0.3, "mar", drivers=["died"], random_state=0)
    declared, used, release = fills(tmp_path / "a", table, mnar=["sign0"])
    assert (used, read(release, "mechanisms")["driver"][0]) == ("mar", "the outcome")
    blind = refreshed(tmp_path / "b", table.drop(columns="died"), QUICK)
    assert declared.equals(read(blind, "imputed"))
