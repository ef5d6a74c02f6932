"""What REDCap's export options, missing data codes and action tags do to a project's columns."""

import numpy as np
import pandas as pd
import pytest

from expectations.errors import UsageError
from tasks.ingest.extract import Extract
from tasks.ingest.readers import open_extract
from tests.tasks.ingest.exports import kinds, mentions, opened
from tests.tasks.ingest.redcap_project import HEADINGS, write


def field(name, kind, options="", validation="", logic="", tag=""):
    return [name, "form", kind, name, options, validation, "", "", "", logic, tag]


@pytest.fixture
def project(tmp_path):
    def read(fields, spec=None, dictionary=True, **columns):
        rows = [[*HEADINGS, "Field Annotation"], field("record", "text"), *fields]
        write(tmp_path / "dictionary.csv", rows)
        table = pd.DataFrame(columns)
        table.insert(0, "record", range(1, len(table) + 1))
        table.to_csv(tmp_path / "export.csv", index=False)
        flags = {"dictionary": str(tmp_path / "dictionary.csv")} if dictionary else {}
        return opened(tmp_path / "export.csv", flags, **(spec or {}))

    return read


@pytest.mark.parametrize("validation", ["number", "number_3dp", "number_3dp_comma_decimal"])
@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize("spec", [None, {"columns": {"kg": {"decimal": "."}}}])
def test_either_decimal_mark_may_be_forced(project, tmp_path, validation, mark, spec):
    cells = [f"3{mark}260", f"2{mark}905", "4"]
    found = project([field("kg", "text", validation=validation)], spec, kg=cells)
    assert found.extract.table()["kg"].to_pylist() == [3.26, 2.905, 4]
    # As `mnar score` reads an export with the other mark, when the dictionary is gone.
    (tmp_path / "new.csv").write_text('record,kg\n1,"3,260"\n2,2.905\n')
    new = Extract.understand(open_extract(tmp_path / "new.csv").table(), found.extract.spec)
    assert new.table()["kg"].to_pylist() == [3.26, 2.905]


def test_a_box_under_a_blank_question_is_no_answer(project):
    fields = [field("sick", "yesno"), field("tx", "checkbox", "1, A | 2, B", logic="[sick] = '1'")]
    boxes = {"tx___1": [0, 0, 0, 1, 1], "tx___2": [0, 0, 0, 0, 1]}
    extract = project(fields, sick=["0", "1", "", "", "1"], **boxes).extract
    assert extract.table()["tx___2"].to_pylist() == [0, 0, None, 0, 1]
    assert extract.cells["tx___1"].to_fill.tolist() == [False, False, True, False, False]
    np.testing.assert_array_equal(extract.patients().values[:, 0], [0, 1, np.nan, 1, 1])


@pytest.mark.parametrize("dictionary", [True, False])
@pytest.mark.parametrize("code", ["oth", "_999", "999", "nask"])
def test_a_missing_data_code_is_no_variable(project, dictionary, code):
    boxes = {"tx___1": [0, 1, 0] * 8, "tx___2": [1, 0, 0] * 8, f"tx___{code}": [0, 0, 1] * 8}
    found = project([field("tx", "checkbox", "1, A | 2, B")], None, dictionary, **boxes)
    assert [*found.extract.spec.modelled] == ["tx___1", "tx___2"]
    assert found.extract.table()["tx___1"].to_pylist()[:3] == [0, 1, None]


def test_a_projects_own_codes_are_gaps_in_its_other_fields_and_a_choice_is_none(project):
    fields = [
        field("tx", "checkbox", "1, A | oth, Other"),
        field("hb", "text", validation="number"),
        field("ward", "radio", "1, North | 2, South"),
    ]
    boxes = {"tx___1": [0, 1, 0], "tx___oth": [1, 0, 0], "tx____999": 0, "tx___lost": 0}
    extract = project(fields, hb=["OTH", "-999", "12.5"], ward=["LOST", "1", "2"], **boxes).extract
    assert [*extract.spec.modelled] == ["hb", "ward", "tx___1", "tx___oth"]
    assert extract.cells["hb"].reason_counts() == {"OTH": 1, "-999": 1}
    assert extract.cells["ward"].reason_counts() == {"LOST": 1}


@pytest.mark.parametrize(
    ("logic", "shown"),
    [
        ("[smoker] = '1' or [smoker] = '9'", [1, 0, 1, 0]),
        ("[smoker] <> '0' and [smoker] <> '9' and [smoker] <> '8'", [1, 0, 0, 0]),
        ("[smoker] = '1' or [smoker] = '8'", [1, 0, np.nan, 1]),
        ("[smoker] = '9'", [0, 0, 1, 0]),
    ],
)
def test_logic_may_name_a_choice_that_is_a_gap(project, logic, shown):
    fields = [
        field("smoker", "radio", "0, No | 1, Yes | 9, Unknown | 8, Not applicable"),
        field("packs", "text", validation="integer", logic=logic),
    ]
    recorded = [str(k) if applies == 1 else "" for k, applies in enumerate(shown)]
    found = project(fields, smoker=[1, 0, 9, 8] * 2, packs=[""] * 4 + recorded)
    cells = found.extract.cells["packs"]
    np.testing.assert_array_equal(cells.applies[:4], shown)
    assert cells.to_fill[:4].tolist() == [applies != 0 for applies in shown]
    assert not cells.breaks_condition.any()
    assert kinds(found) == {("choice_is_gap", None)}


def test_calculated_text_is_no_free_variable(project):
    fields = [
        field("kg", "text", validation="number"),
        field("pounds", "text", tag="@CALCTEXT(round([kg] * 2.2, 1)) @HIDDEN"),
        field("size", "text", tag="@READONLY @CALCTEXT(if([kg] > 80, 'large', 'small'))"),
        field("due", "text", tag="@CALCDATE([seen], 30, 'd')"),
    ]
    kg = np.arange(60, 100)
    columns = {"pounds": (2.2 * kg).round(1), "size": np.where(kg > 80, "large", "small"), "due": 1}
    found = project(fields, kg=kg, **columns)
    assert [*found.extract.spec.modelled] == ["kg", "pounds"]
    assert found.extract.spec.columns["pounds"].formula == "round(kg * 2.2, 1)"
    assert mentions(found.passed_through["size"], "calculated")


def test_the_order_of_the_rows_chooses_no_instance_and_no_event(project):
    fields = [field("hb", "text", validation="number")]

    def export(events, instances, flags=None):
        path = project(fields, hb=[1]).path
        rows = zip([1, 1, 2, 2], events, [""] * 4, instances, [11, 12, 13, 14], strict=True)
        system = ["redcap_event_name", "redcap_repeat_instrument", "redcap_repeat_instance"]
        write(path, [["record", *system, "hb"], *rows])
        return opened(path, flags).extract.table()["hb"].to_pylist()

    assert export(["visit_arm_1"] * 4, [2, 1, 1, 10]) == [12, 13]
    shuffled = ["late_arm_1", "early_arm_1", "early_arm_1", "late_arm_1"], [""] * 4
    with pytest.raises(UsageError, match="--event"):
        export(*shuffled)
    assert export(*shuffled, {"event": "early"}) == [12, 13]
