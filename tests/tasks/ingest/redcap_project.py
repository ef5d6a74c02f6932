"""A synthetic REDCap project, with two events and a repeating instrument."""

import csv

import numpy as np

from tests.helpers import backdate

HEADINGS = [
    "Variable / Field Name",
    "Form Name",
    "Field Type",
    "Field Label",
    "Choices, Calculations, OR Slider Labels",
    "Text Validation Type OR Show Slider Number",
    "Text Validation Min",
    "Text Validation Max",
    "Identifier?",
    "Branching Logic (Show field only if...)",
]
FIELDS = [
    ["record", "intake", "text", "Record ID"],
    ["born", "intake", "text", "Year of birth", "", "integer", "", "", "y"],
    ["sex", "intake", "radio", "<b>Sex</b>", "1, Male | 2, Female | 9, Unknown"],
    ["births", "intake", "text", "Births", "", "integer", "0", "", "", "[sex] = '2'"],
    ["gravity", "intake", "text", "Gravity", "", "number_3dp_comma_decimal", "1", "1,1"],
    ["pulse", "intake", "text", "Pulse (bpm)", "", "integer", "20", "250"],
    ["doses", "intake", "dropdown", "Doses", "1, 2 | 2, 3 | 3, More, or other"],
    ["history", "past", "checkbox", "History", "1, Asthma | -2, Gout"],
    ["twice", "past", "calc", "Twice", "[history(1)] * 2"],
    ["smoker", "past", "yesno", "Smoker"],
    ["again", "labs", "text", "Pulse (bpm)", "", "integer"],
    ["status", "discharge", "radio", "Status", "1, Dead | 2, Alive"],
]
RAW = [
    "record",
    "redcap_event_name",
    "redcap_repeat_instrument",
    "redcap_repeat_instance",
    "redcap_data_access_group",
    "born",
    "sex",
    "births",
    "gravity",
    "pulse",
    "doses",
    "intake_complete",
    "history___1",
    "history____2",
    "history___nask",
    "twice",
    "smoker",
    "past_complete",
    "again",
    "labs_complete",
    "status",
    "discharge_complete",
]
LABELS = [
    "Record ID",
    "Event Name",
    "Repeat Instrument",
    "Repeat Instance",
    "Data Access Group",
    "Year of birth",
    "Sex",
    "Births",
    "Gravity",
    "Pulse (bpm)",
    "Doses",
    "Complete?",
    "History (choice=Asthma)",
    "History (choice=Gout)",
    "History (choice=Not asked (NASK))",
    "Twice",
    "Smoker",
    "Complete?",
    "Pulse (bpm)",
    "Complete?",
    "Status",
    "Complete?",
]
BOXES, STATUS = {0: "Unchecked", 1: "Checked"}, {0: "Incomplete", 2: "Complete"}
SHOWN = {
    "redcap_event_name": {"day_1_arm_1": "Day 1", "discharge_arm_1": "Discharge"},
    "sex": {1: "Male", 2: "Female", 9: "Unknown"},
    "pulse": {"NASK": "Not asked (NASK)"},
    "doses": {1: "2", 2: "3", 3: "More, or other"},
    "smoker": {0: "No", 1: "Yes"},
    "status": {1: "Dead", 2: "Alive"},
    **{name: BOXES for name in RAW if "___" in name},
    **{name: STATUS for name in RAW if name.endswith("_complete")},
}


def records(n):
    """Record 1 never opened the form of past illnesses, and record 2 was not asked about them."""
    rng = np.random.default_rng(0)
    for k in range(1, n + 1):
        key, sex, pulse = (
            {"record": k, "redcap_data_access_group": "north"},
            1 + k % 2,
            int(rng.normal(90, 15)),
        )
        past = {
            "history___1": k % 3 // 2,
            "history____2": int(k % 5 == 0),
            "history___nask": 0,
            "twice": k % 3 // 2 * 2,
            "smoker": k % 7 % 2,
            "past_complete": 2,
        }
        past |= {
            1: {"history___1": 0, "twice": 0, "smoker": "", "past_complete": 0},
            2: {"history___1": 0, "history___nask": 1},
        }.get(k, {})
        yield (
            key
            | past
            | {
                "redcap_event_name": "day_1_arm_1",
                "born": 1930 + k % 60,
                "sex": 9 if k == 4 else sex,
                "births": k % 4 if sex == 2 else "",
                "gravity": f"1,0{10 + k % 23}",
                "pulse": "NASK" if k == 3 else pulse,
                "doses": 1 + k % 3,
                "intake_complete": 2,
            }
        )
        for instance in (1, 2):
            yield key | {
                "redcap_event_name": "day_1_arm_1",
                "redcap_repeat_instrument": "labs",
                "redcap_repeat_instance": instance,
                "again": 70,
                "labs_complete": 2,
            }
        yield key | {
            "redcap_event_name": "discharge_arm_1",
            "status": 1 if pulse + rng.normal(0, 10) > 95 else 2,
            "discharge_complete": 2,
        }


def write(path, rows):
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        csv.writer(file).writerows(rows)
    return backdate(path)


def write_project(folder, n):
    """Its dictionary, and n records as a raw export, as labels, and as labels under raw names."""
    rows = [[record.get(name, "") for name in RAW] for record in records(n)]
    shown = [
        [SHOWN.get(n, {}).get(cell, cell) for n, cell in zip(RAW, row, strict=True)] for row in rows
    ]
    write(folder / "raw.csv", [RAW, *rows])
    write(folder / "labels.csv", [LABELS, *shown])
    write(folder / "mixed.csv", [RAW, *shown])
    write(folder / "dictionary.csv", [HEADINGS, *FIELDS])
    return folder
