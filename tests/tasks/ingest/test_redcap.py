"""REDCap's exports, from a synthetic project of our own and from REDCapR's test projects."""

import numpy as np
import pandas as pd
import pytest

from expectations.errors import UsageError
from expectations.spec_file import load_spec
from tasks.ingest.redcap.dictionary import read_dictionary
from tasks.ingest.redcap.logic import UntranslatableError, translate
from tasks.quality.gate import check_dataset
from tasks.quality.meanings import understand
from tests.direct import run
from tests.helpers import QUICK, manifest, read, shared
from tests.tasks.ingest.exports import (
    PLAIN,
    ROWS,
    N,
    columns,
    filled,
    kinds,
    mentions,
    opened,
    refused,
    text_file,
)
from tests.tasks.ingest.redcap_project import FIELDS, HEADINGS, RAW, write, write_project

RECORDS = 120


@pytest.fixture
def project(tmp_path):
    return write_project(tmp_path, RECORDS)


def by_dictionary(project, name="raw.csv", spec=None, **flags):
    return opened(
        project / name, {"dictionary": str(project / "dictionary.csv"), **flags}, **(spec or {})
    )


@pytest.mark.parametrize("name", ["raw.csv", "labels.csv", "mixed.csv"])
def test_raw_and_label_exports_give_the_same_table(project, name):
    found = by_dictionary(project, name, outcome="status")
    spec, table = found.extract.spec, found.extract.table()
    assert (spec.id, spec.positive, len(table)) == ("record", "Dead", RECORDS)
    assert table.select(list(spec.modelled)).drop_columns("pulse")[:4].to_pydict() == {
        "sex": ["Female", "Male", "Female", None],
        "births": [1, None, 3, None],
        "gravity": [1.011, 1.012, 1.013, 1.014],
        "doses": ["3", "More, or other", "2", "3"],
        "history___1": [None, None, 0, 0],
        "history____2": [None, None, 0, 0],
        "twice": [None, 2, 0, 0],
        "smoker": [None, 0, 1, 0],
    }
    pulse = spec.columns["pulse"]
    assert (pulse.label, pulse.unit, pulse.range, table["pulse"].null_count) == (
        "Pulse (bpm)",
        "bpm",
        (20, 250),
        1,
    )
    assert filled(found, "births", 0.0)[1] is None
    assert filled(found, "pulse", 99.0)[2] == 99
    assert table["status"].null_count == 0
    assert found.extract.row_numbers([0, 1]).tolist() == [2, 6]
    left_out = [note for note in found.notes if note.kind == "rows_left_out"]
    assert any(mentions(note, 240, "labs") for note in left_out)
    assert any(mentions(note, 120, "--event") for note in left_out)


def test_branching_logic_and_calculations_hold_in_the_fills(project):
    raw = pd.read_csv(project / "raw.csv", dtype=str, keep_default_na=False)
    raw.loc[raw["record"] == "3", "births"] = ""
    write(project / "raw.csv", [RAW, *raw.to_numpy().tolist()])
    found = by_dictionary(project)
    patients = found.extract.patients()
    table = found.extract.table(found.extract.consistent(np.nan_to_num(patients.values, nan=1)))
    assert table["births"].to_pylist()[:3] == [1, None, 1]
    assert table["twice"].to_pylist()[0] == 2 * table["history___1"].to_pylist()[0] == 2


def test_an_identifier_is_never_modelled(project):
    found = by_dictionary(
        project, spec={"columns": {"born": {}, "sex": {}, "pulse": {"range": [30, 200]}}}
    )
    columns = found.extract.spec.columns
    assert list(columns) == ["sex", "pulse"]
    assert (columns["sex"].levels, columns["pulse"].range, columns["pulse"].unit) == (
        ["Male", "Female"],
        (30, 200),
        "bpm",
    )
    assert ("identifier", "born") in kinds(found)


def test_the_event_and_the_outcomes_code_can_be_chosen(project):
    for name, event in (
        ("raw.csv", "discharge"),
        ("labels.csv", "discharge_arm_1"),
        ("raw.csv", "Discharge (Arm 1: All)"),
    ):
        found = by_dictionary(project, name, event=event, outcome="status", positive="2")
        assert (list(found.extract.spec.columns), found.extract.spec.positive) == (
            ["status"],
            "Alive",
        )
    with refused("week_9", "day_1_arm_1", "discharge_arm_1", error=UsageError):
        by_dictionary(project, event="week_9")
    with refused("again", "--event"):
        by_dictionary(project, outcome="again")


@pytest.mark.parametrize(
    ("name", "box"), [("raw.csv", "history___1"), ("labels.csv", "History (choice=Asthma)")]
)
def test_without_a_dictionary(project, name, box):
    found = opened(project / name, reading={"decimal": ","})
    modelled = " ".join(found.extract.spec.columns).lower()
    assert len(found.extract) == RECORDS
    assert not any(word in modelled for word in ("complete", "event", "group", "repeat", "nask"))
    assert found.extract.table()[box].is_null().to_pylist()[1:3] == [True, False]


def test_a_status_is_carried_and_a_variable_with_such_a_name_is_not(tmp_path):
    rows = [[*row, k % 2, k % 3] for k, row in enumerate(ROWS)]
    found = opened(text_file(tmp_path, [[*PLAIN, "chemo_complete", "intake_complete"], *rows]))
    assert list(found.extract.spec.columns) == ["pulse", "sbp", "chemo_complete"]


def test_unticked_boxes_of_an_incomplete_form_without_a_dictionary(tmp_path):
    header = ["id", "pulse", "intake_complete", "past___1", "past___2", "past_complete"]
    rows = [[f"P{k}", 70 + k, 2, k % 2, 0, 2 if k else 0] for k in range(N)]
    assert columns(text_file(tmp_path, [header, *rows]))["past___1"][:3] == [None, 1, 0]
    found = opened(text_file(tmp_path, [row[:2] + row[3:] for row in [header, *rows]]))
    assert (found.extract.table()["past___1"][0].as_py(), kinds(found)) == (
        0,
        {("unopened_form", None)},
    )


def test_redcaps_words_without_a_dictionary(tmp_path):
    rows = [["Yes", "Checked"], ["No", "Checked"], ["NASK", "Unchecked"]] * 8
    found = opened(text_file(tmp_path, [["diabetes", "copd"], *rows])).extract
    assert [c.levels for c in found.spec.columns.values()] == [
        ["No", "Yes"],
        ["Unchecked", "Checked"],
    ]
    assert found.cells["diabetes"].reason_counts() == {"NASK": 8}


def test_a_wrong_dictionary_is_refused(project):
    with refused("raw.csv", "dictionary", error=UsageError):
        opened(project / "raw.csv", {"dictionary": str(project / "raw.csv")})
    with refused("dictionary.csv"):
        by_dictionary(project, text_file(project, [list(PLAIN), *ROWS]).name)


def test_logic_is_translated_or_listed(project):
    fields = {field.name: field for field in read_dictionary(project / "dictionary.csv").fields}
    assert (
        translate('[sex] = "2" AND ([history(-2)] <> 1 or [pulse]>=90)', fields)
        == "sex == 'Female' and (history____2 != 1 or pulse >= 90)"
    )
    assert (
        translate("round([pulse]/([gravity])^(2),1)", fields)
        == "round(pulse / (gravity) ** (2), 1)"
    )
    for logic in (
        "datediff([born],'today','y')",
        "[pulse] <> ''",
        "[day_1_arm_1][sex] = '1'",
        "[doses] + 1",
        "[user-name] = 'a'",
    ):
        with pytest.raises(UntranslatableError):
            translate(logic, fields)


@pytest.mark.slow
def test_init_writes_a_spec_that_reads_the_export_alike(mnar, project):
    flags = ["--dictionary", project / "dictionary.csv", "--outcome", "status"]
    assert mnar("init", project / "raw.csv", *flags, "--to", project / "spec.toml").code == 0
    text, spec = (project / "spec.toml").read_text("utf-8"), load_spec(project / "spec.toml")
    assert "applies_if = \"sex == 'Female'\"" in text
    assert 'formula = "history___1 * 2"' in text
    expected = by_dictionary(project, outcome="status").extract
    assert spec.columns == expected.spec.with_column("births", fill_values=[1, 3]).columns
    (project / "spec.toml").write_text(text.replace(f"{project}/", ""), "utf-8")
    ran = mnar(
        "check",
        project / "labels.csv",
        "--spec",
        project / "spec.toml",
        "--to",
        project / "seen.parquet",
    )
    assert ran.code == 0, ran.text
    assert pd.read_parquet(project / "seen.parquet")["sex"].equals(
        expected.table()["sex"].to_pandas()
    )


@pytest.mark.slow
def test_refresh_score_and_a_changed_dictionary(project):
    (project / "spec.toml").write_text(QUICK)
    options = {"spec": str(project / "spec.toml"), "dictionary": str(project / "dictionary.csv")}

    def refresh():
        return run("refresh", project / "labels.csv", project / "out", outcome="status", **options)

    assert "pulse" in manifest(refresh().release)["terms"]
    assert not refresh().published
    write(project / "dictionary.csv", [HEADINGS, *FIELDS, ["extra", "discharge", "notes", "Notes"]])
    again = refresh()
    assert again.published
    risks = read(again.release, "predictions")["probability"].tolist()
    for name in ("labels.csv", "raw.csv"):
        scored = run("score", project / name, project / "out", project / "scored.parquet")
        assert pd.read_parquet(scored.path)["mnar_probability"].tolist() == pytest.approx(risks)
        (project / "dictionary.csv").unlink(missing_ok=True)  # a raw export needs none


PROJECTS = {
    "blank-for-gray-status": 6,
    "checkboxes-1": 4,
    "clinical-trial-1": 500,
    "dag": 3,
    "decimal-comma-and-dot": 4,
    "longitudinal": 3,
    "potentially-problematic-values": 2,
    "repeating-instruments-sparse": 5,
    "survey": 2,
    "validation-types-1": 1,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROJECTS)
@pytest.mark.parametrize("with_dictionary", [True, False])
def test_redcaprs_projects(name, with_dictionary):
    folder = shared(f"data/redcap/{name}")
    found = by_dictionary(folder, "data.csv") if with_dictionary else opened(folder / "data.csv")
    assert len(found.extract) == PROJECTS[name]
    assert PROJECTS[name] == pd.read_csv(folder / "data.csv").iloc[:, 0].nunique()
    stops = {f.check for f in check_dataset(understand(found).extract, found.notes) if f.stops}
    assert not stops if PROJECTS[name] > 10 else "enough_rows" in stops


def test_decimal_commas_beside_points_and_the_translated_calculation():
    folder = shared("data/redcap/decimal-comma-and-dot")
    found = by_dictionary(folder, "data.csv")
    table = found.extract.table().to_pandas()
    assert table["height_comma"].equals(table["height_dot"])
    formula = found.extract.spec.columns["bmi_comma"].formula
    assert not found.extract.cells["bmi_comma"].breaks_formula.any()
    assert eval(formula, dict(table.items())).tolist() == table["bmi_comma"].tolist()


def test_a_choice_is_a_gap_only_if_it_is_no_answer(project):
    choices = "1, Open | 2, Not done | 3, Refused | 9, Don't know / Refused"
    write(
        project / "dictionary.csv",
        [HEADINGS, *FIELDS[:2], ["sex", "intake", "radio", "Sex", choices], *FIELDS[3:]],
    )
    found = by_dictionary(project)
    assert found.extract.spec.columns["sex"].levels == ["Open", "Not done", "Refused"]
    assert ("choice_is_gap", None) in kinds(found)
    levels = ["Open", "Not done", "Don't know / Refused"]
    kept = by_dictionary(project, spec={"columns": {"sex": {"levels": levels}}})
    assert kept.extract.table()["sex"][3].as_py() == levels[2]
