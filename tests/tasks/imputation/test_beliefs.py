"""What the user says of a column's gaps reaches every output, through one distribution."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from expectations.errors import SpecError, UsageError
from expectations.spec_file import parse_spec
from tests.helpers import manifest, read, refreshed, registry, scored, warned
from tests.stages import analysed, ingested

N, DRAWS = 3000, 16
GRADES = ["mild", "moderate", "severe"]
SPEC = """
outcome = "died"
missing_codes = ["IMP", "NR"]
[columns.sign0]
[columns.sign1]
[columns.sign2]
[columns.pulse]
unit = "bpm"
range = [20, 250]
{pulse}
[columns.drunk]
{drunk}
[columns.grade]
type = "ordinal"
levels = ["mild", "moderate", "severe"]
{grade}
[imputation]
draws = 16
[model]
folds = 2
criterion = "none"
"""
BELIEFS = {
    "pulse": 'direction = "high"\nmnar_codes = ["IMP"]',
    "drunk": "shift_range = [1, 2]",
    "grade": 'direction = "low"',
}


def tables():
    """The truth, and the extract in which each declared column is self-masked."""
    rng = np.random.default_rng(0)
    severity = rng.normal(size=N)
    truth = pd.DataFrame(severity[:, None] + rng.normal(size=(N, 3))).add_prefix("sign")
    z = (severity + rng.normal(size=N)) / np.sqrt(2)
    drunk, grade = rng.random(N) < 0.3, np.digitize(severity + rng.normal(size=N), [-0.5, 1])
    truth = truth.assign(
        pulse=(100 + 15 * z).round(1),
        drunk=np.where(drunk, "yes", "no"),
        grade=np.array(GRADES)[grade],
        died=(z + 0.8 * drunk + rng.logistic(size=N) > 1).astype(int),
    )
    pulse = truth["pulse"].astype(str).mask(rng.random(N) < expit(2 * z - 2), "IMP")
    return truth, truth.assign(
        pulse=pulse.mask(rng.random(N) < 0.1, "NR").mask(rng.random(N) < 0.02, "900"),
        drunk=truth["drunk"].mask(rng.random(N) < expit(1.5 * drunk - 1.5)),
        grade=truth["grade"].mask(rng.random(N) < expit(-grade)),
    )


TRUTH, EXTRACT = tables()


@pytest.fixture(scope="module")
def releases(tmp_path_factory):
    """With the beliefs, and with none."""
    told = refreshed(tmp_path_factory.mktemp("told"), EXTRACT, SPEC.format(**BELIEFS))
    no_beliefs = SPEC.format(**dict.fromkeys(BELIEFS, ""))
    return told, analysed(tmp_path_factory.mktemp("mar"), EXTRACT, no_beliefs)


def drawn(release, name):
    return pd.read_parquet(release / "draws")[name].to_numpy().reshape(DRAWS, N)


@pytest.mark.slow
def test_only_the_gaps_with_the_named_reasons_are_shifted(releases):
    told, mar = releases
    row = read(told, "mechanisms").set_index("column").loc["pulse"]
    size = row["shift_sd"] * pd.to_numeric(EXTRACT["pulse"], "coerce").replace(900, np.nan).std()
    moved = read(told, "imputed")["pulse"] - read(mar, "imputed")["pulse"]
    in_draws = (drawn(told, "pulse") - drawn(mar, "pulse")).mean(axis=0)
    for reason, expected in (("IMP", size), ("NR", 0), ("900", 0)):
        rows = EXTRACT["pulse"] == reason
        assert moved[rows].to_numpy() == pytest.approx(expected, abs=0.02)
        assert in_draws[rows].mean() == pytest.approx(expected, abs=2)
    hidden = EXTRACT["pulse"] == "IMP"
    assert abs((read(told, "imputed")["pulse"] - TRUTH["pulse"])[hidden].mean()) < 0.35 * size
    assert (row["direction"], row["used"], row["contradicted"]) == ("high", "mnar", False)


@pytest.mark.slow
def test_levels_move_on_the_log_odds_scale(releases):
    for name, level in (("drunk", "yes"), ("grade", "mild")):
        gaps = EXTRACT[name].isna()
        told, mar = ((drawn(release, name)[:, gaps] == level).mean() for release in releases)
        true = (TRUTH[name][gaps] == level).mean()
        assert abs(told - true) < 0.4 * abs(mar - true)
        told, mar = ((read(r, "imputed")[name][gaps] == level).mean() for r in releases)
        assert told > mar
    units = read(releases[0], "mechanisms").set_index("column")["shift_unit"]
    assert units.to_dict() == {"pulse": "SD", "drunk": "log odds", "grade": "log odds"}


@pytest.mark.slow
def test_the_curves_the_model_and_the_scores_have_the_same_shifts(releases, tmp_path):
    release, terms = releases[0], read(releases[0], "coefficients").set_index("term")
    used, shifts = read(release, "sensitivity").query("used"), read(release, "mechanisms")
    for name, rows in used.groupby("column"):
        assert set(rows["shift_sd"]) == set(shifts["shift_sd"][shifts["column"] == name])
        ratios = np.log(rows.dropna(subset="term").set_index("term")["estimate"])
        assert ((ratios - terms["estimate"]).abs() / terms["std_error"]).max() < 0.1
    means = used.query("quantity == 'mean'").set_index("column")["estimate"]
    assert means["pulse"] == pytest.approx(read(release, "imputed")["pulse"].mean())
    assert means["drunk"] == pytest.approx((drawn(release, "drunk") == "yes").mean(), abs=0.01)
    found, _ = scored(tmp_path, EXTRACT, release)
    pd.testing.assert_frame_equal(found[EXTRACT.columns], read(release, "imputed"))
    assert np.allclose(found["mnar_probability"], read(release, "predictions")["probability"])
    new = EXTRACT.iloc[[0, 0]].assign(pulse=["IMP", "NR"])
    impossible, unrecorded = scored(tmp_path, new, release)[0]["mnar_probability"]
    assert impossible > unrecorded + 0.03


@pytest.mark.slow
def test_the_report_says_it_in_the_columns_own_unit(releases):
    page = (releases[0] / "report.html").read_text("utf-8")
    assert re.search(r"\d bpm higher", page)
    assert [
        words for words in ("odds of", "shift has 95%", "mostly data") if words not in page
    ] == []
    assert not [w for w in manifest(releases[0])["warnings"] if "shift" in w]


@pytest.mark.slow
def test_a_contradicted_belief_and_a_code_that_never_occurs_are_warnings(tmp_path):
    lines = {"pulse": 'direction = "low"', "drunk": 'mnar_codes = ["IPM"]', "grade": ""}
    release = analysed(tmp_path, EXTRACT, SPEC.format(**lines).replace("= 16", "= 0"))
    assert {("belief_contradicted", "pulse"), ("mnar_refused", "drunk")} <= {*warned(release)}


@pytest.mark.slow
@pytest.mark.parametrize("line", ["role = 'later'", "applies_if = 'sign0 > 0'"])
def test_a_column_with_a_submodel_takes_its_belief_too(tmp_path, line):
    table = TRUTH.assign(pulse=TRUTH["pulse"].where((TRUTH["sign0"] > 0) & (TRUTH.index % 3 > 0)))
    gaps, found = table["pulse"].isna() & (table["sign0"] > 0), []
    for refresh, belief in ((refreshed, "shift_range = [0.95, 1.05]"), (analysed, "")):
        spec = SPEC.format(pulse=f"{line}\n{belief}", drunk="", grade="").replace("= 16", "= 2")
        release = refresh(tmp_path / refresh.__name__, table, spec)
        draws = pd.read_parquet(release / "draws")["pulse"].to_numpy().reshape(2, N)
        found.append([read(release, "imputed")["pulse"][gaps].mean(), draws[:, gaps].mean()])
    assert np.subtract(*found) == pytest.approx(table["pulse"].std(), rel=0.12)


@pytest.mark.parametrize(
    ("column", "reason"),
    [
        ({"direction": "high", "missing": "mar"}, "direction.*missing"),
        ({"direction": "high", "shift_range": [-1, 0]}, "shift_range.*direction"),
        ({"direction": "up"}, "high"),
        ({"shift_range": [1, 0]}, "lowest, highest"),
        ({"shift_range": [0, 1], "shift_sd": 1}, "shift_sd"),
        ({"missing": "mnar", "type": "categorical"}, "order"),
        ({"shift_sd": 1, "type": "binary"}, "shift_sd.*log odds"),
        ({"missing": "mnar", "formula": "2 * b"}, "formula"),
    ],
)
def test_a_belief_at_odds_with_its_column_is_refused(column, reason):
    with pytest.raises(SpecError, match=reason):
        parse_spec({"columns": {"a": column}}, "spec")


def test_the_flag_takes_a_direction(tmp_path):
    registry().rename(columns={"pressure": "bp:low"}).to_parquet(tmp_path / "x.parquet")
    flags = "Pulse:HIGH", "bp:low", "smoker:low"
    columns = ingested(tmp_path / "x.parquet", mnar=flags).spec.columns
    assert {name: c.direction for name, c in columns.items() if c.missing == "mnar"} == {
        "pulse": "high",
        "bp:low": None,
        "smoker": "low",
    }
    with pytest.raises(UsageError, match=r"ward.*order"):
        ingested(tmp_path / "x.parquet", mnar=("ward",))
