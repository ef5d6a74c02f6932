"""The report, in a real browser."""

import re

import numpy as np
import pandas as pd
import pytest

from expectations.errors import ExtractError
from flows.cli import terminal
from flows.engine.artifacts import as_markdown
from tasks.demo import WRONG_BMI_ROW, trauma_extract
from tasks.report import distributions
from tests.helpers import (
    QUICK,
    correlated,
    manifest,
    read,
    real,
    refreshed,
    refused,
    registry,
    warned,
)
from tests.stages import analysed

HOSTILE = [
    "<script>alert(1)</script>",
    "$\\frac{a$ {{7*7}}",
    '"><img src=//x.test>',
    "[bold]a" + "_long" * 30,
]


def test_the_demo_and_its_figures(demo, text_of):
    release, text, table = demo, text_of(demo), trauma_extract()
    assert text.index("6,384 rows") < text.index("Needs attention") < text.index("checks passed")
    assert f"{WRONG_BMI_ROW + 1}\tbmi" in text
    assert f"AUC is {manifest(release)['metrics']['auc']:.3f}" in text
    assert re.search(r"odds ratio of haemoglobin \w+ lose", text)
    terms = read(release, "coefficients").set_index("term")
    for term, step, words in (
        ("age", 10, "per 10 years"),
        ("glasgow_motor", table["glasgow_motor"].std(), "per SD"),
    ):
        ratio, lower, upper = np.exp(
            terms.loc[term, ["estimate", "lower", "upper"]].to_numpy(float) * step
        )
        assert re.search(rf"{term}\s+{words}.*\s+{ratio:.2f} \({lower:.2f}–{upper:.2f}\)", text)
    alert = read(release, "predictions")["out_of_fold_probability"] > 1 / 6
    alerts = alert[table["shock"] == "yes"]
    assert f"Had the event\t{alerts.sum()}\t{(~alerts).sum()}" in text


def test_support(tmp_path, text_of):
    release = refreshed(
        tmp_path, real("support"), QUICK, outcome="hospdead", mnar=["alb", "ph", "bili"]
    )
    text = text_of(release)
    assert "per doubling" in text
    assert re.search(r"no clear shift in [\w, ]*\bph\b", text)
    refused = warned(release)["mnar_refused", "ph"]
    assert text.count(f"ph: {refused}") == 2  # at the top, and among the fallbacks


def test_a_hundred_columns(tmp_path, text_of):
    truth, X = correlated(0, 1200, 100, 0.08)
    table = pd.DataFrame(X * 10.0 ** (np.arange(100) % 9 - 4)).add_prefix(
        "a_rather_long_measurement_"
    )
    table["died"] = truth[:, 0] + np.random.default_rng(0).logistic(size=1200) > 0
    spec = QUICK + "".join(
        f"[columns.{name}]\npredictor = {str(j < 25).lower()}\n"
        for j, name in enumerate(table.columns[:100])
    )
    text = text_of(refreshed(tmp_path, table, spec, outcome="died", mnar=[table.columns[0]]))
    assert all(name in text for name in table)


def test_names_and_levels_stay_text_and_changes_are_told(tmp_path, text_of):
    table = registry().replace({"north": HOSTILE[0], "south": HOSTILE[1]})
    table = table.rename(
        columns=dict(zip(["pulse", "pressure", "ward", "lactate"], HOSTILE, strict=True))
    )
    spec = QUICK + "criterion = 'none'"
    first = analysed(tmp_path, table, spec, outcome="died")
    text = text_of(refreshed(tmp_path, table[:350], spec, outcome="died", mnar=HOSTILE[:2]))
    assert all(f"The missing values of {name}" in text for name in HOSTILE[:2])
    assert f"{HOSTILE[2]}={HOSTILE[1]}" in text
    assert f"Against release {first.name}" in text
    assert re.search(r"350 rows\D+400", text)


def test_names_stay_text_in_the_terminal_and_in_markdown(capsys):
    terminal.say("[bold]a\x1b[31m")
    assert capsys.readouterr().out == "[bold]a [31m\n"
    assert as_markdown("a|b ![x](y) <i>") == r"a\|b \!\[x\](y) \<i\>"
    assert as_markdown("www.x.test `") == "`www.x.test '`"


def test_a_refusal_says_what_to_fix(tmp_path, text_of):
    with pytest.raises(ExtractError):
        refreshed(tmp_path, registry().assign(patient="a"), "[columns.puls]", id="patient")
    text = text_of(next((tmp_path / "out/rejected").iterdir()))
    repeated, absent = refused(tmp_path / "out").itertuples()
    assert (repeated.column, absent.column, "'pulse'" in absent.message) == (
        "patient",
        "puls",
        True,
    )
    assert (
        text.index("What to fix")
        < text.index(repeated.message[1:])
        < text.index(absent.message[1:])
    )


def test_no_histogram_shows_a_single_patient():
    rng = np.random.default_rng(0)
    observed, filled = rng.normal(50, 5, 2000), rng.normal(50, 3, 300)
    plain, extreme = (
        distributions._histograms("x", "", *values, logged=False, word="filled", copies=1)
        for values in ((observed, filled), (np.r_[observed, 987.6], np.r_[filled, 68.1]))
    )
    assert extreme.ticks == plain.ticks
    heights = [
        [point.split(",")[1] == "40.0" for point in panel.outlines[1].split()]
        for panel in (plain, extreme)
    ]
    assert heights[0] == heights[1]
