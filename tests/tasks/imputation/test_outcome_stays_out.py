"""The outcome helps to estimate a declared column's shift, and reaches no fill otherwise."""

import numpy as np
import pandas as pd
import pytest

from mnar_kernels import ampute
from tests.direct import run
from tests.helpers import QUICK, read
from tests.stages import analysed

pytestmark = pytest.mark.slow


def complete(n=1500):
    rng = np.random.default_rng(0)
    severity = rng.normal(size=n)
    table = pd.DataFrame(severity[:, None] + 0.7 * rng.normal(size=(n, 5))).add_prefix("sign")
    return table.assign(died=(severity + rng.logistic(size=n) > 1).astype(int))


def fills(folder, table, **options):
    release = analysed(folder, table, QUICK, outcome="died", **options)
    used = read(release, "mechanisms").set_index("column")["used"]["sign0"]
    return read(release, "imputed").drop(columns="died"), used, release


@pytest.mark.parametrize("method", ["gaussian", "lowrank-mnar"])
def test_other_outcomes_move_no_fill_but_by_the_shift(tmp_path, method):
    table = ampute(complete(), ["sign0"], 0.3, "logistic", random_state=0)
    table = ampute(table, ["sign1"], 0.2, random_state=1)
    others = table.assign(died=table["died"].to_numpy()[::-1])
    options = {"mnar": ["sign0"], "method": method}
    first, used, release = fills(tmp_path / "a", table, **options)
    second, used_again, _ = fills(tmp_path / "b", others, **options)
    assert used == used_again == "mnar"
    assert first.drop(columns="sign0").equals(second.drop(columns="sign0"))
    assert (first - second)["sign0"][table["sign0"].isna()].std() < 1e-9
    run("score", tmp_path / "b/extract.parquet", release, tmp_path / "scored.parquet")
    pd.testing.assert_frame_equal(
        pd.read_parquet(tmp_path / "scored.parquet")[first.columns], first
    )


def test_gaps_that_the_outcome_causes_have_one_mean_in_fills_and_draws(tmp_path):
    truth = complete(4000)[["sign0", "sign1", "died"]]
    truth["died"] = (2 * truth["sign0"] + np.random.default_rng(1).logistic(size=4000) > 1) * 1
    table = ampute(truth, ["sign0"], 0.3, "mar", slope=1, drivers=["died"], random_state=0)
    gaps = table["sign0"].isna()
    spec = "[columns.sign1]\n[columns.sign0]\nshift_range = [0.3, 0.9]\n"
    spec += QUICK.replace("draws = 1", "draws = 10")
    release = analysed(tmp_path, table, spec, outcome="died")
    filled = read(release, "imputed")["sign0"][gaps].mean()
    drawn = pd.read_parquet(release / "draws")["sign0"].to_numpy().reshape(10, -1)[:, gaps].mean()
    assert filled == pytest.approx(drawn, abs=0.05)
    mar, _, _ = fills(tmp_path / "mar", table)
    declared, _, _ = fills(tmp_path / "declared", table, mnar=["sign0"])
    errors = [abs((found - truth)["sign0"][gaps].mean()) for found in (declared, mar)]
    assert errors[0] < 0.4 * errors[1]
