import re
import tomllib

import numpy as np
import pandas as pd
import pytest

from tests.helpers import shared
from tests.tasks.ingest.test_reading import CLEAN, csv, written


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("crash2", {"gcseye", "gcsmotor", "gcsverbal"}),
        ("nhanes", {"BPDiaAve"}),
        ("icu_complete", set()),
    ],
)
def test_impossible_zeros_in_real_tables(mnar, name, columns):
    blocks = mnar("init", shared(f"data/{name}.parquet")).text.split("[columns.")[1:]
    assert {
        block.split("]")[0] for block in blocks if "\n# missing_codes = [0]" in block
    } == columns


def test_suspected_codes_are_warned_of_and_left_alone(mnar, tmp_path):
    table = CLEAN.assign(change=np.arange(80) % 9 - 4)
    table.loc[:2, ["pulse", "lactate", "age"]] = 999, -1, 99
    ran = mnar("check", written(tmp_path, csv(table)), "--to", tmp_path / "seen.parquet")
    warned = {
        line.split(":")[1].strip()
        for line in ran.text.splitlines()
        if line.startswith("Warning") and "missing_codes" in line
    }
    assert warned == {"pulse", "lactate"}
    assert pd.read_parquet(tmp_path / "seen.parquet")["pulse"][0] == 999
    assert "categorical: Réanimation | Süd | east" in ran.text


@pytest.mark.parametrize(("beyond", "hidden"), [([96] * 2, []), ([96] * 9, [96]), ([99] * 2, [99])])
def test_a_few_of_an_everyday_number_are_warned_of_and_still_used(mnar, tmp_path, beyond, hidden):
    hours = np.append(np.arange(80 - len(beyond)) % 22 + 1, beyond)
    path = written(tmp_path, csv(CLEAN.assign(hours=hours)))
    assert re.search(rf"hours: '{beyond[0]}'\D+{len(beyond)}\b", mnar("check", path).text)
    assert (
        tomllib.loads(mnar("init", path).text)["columns"]["hours"].get("suspect_codes", [])
        == hidden
    )
