"""Forms: their statuses, and the boxes that read as "no" only because nobody answered."""

import re
from collections.abc import Container, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from expectations.words import key
from mnar_kernels.arrays import Ints
from mnar_kernels.notes import Note
from tasks.ingest.redcap.dictionary import Dictionary
from tasks.ingest.redcap.labels import STATUSES
from tasks.ingest.sentinel_codes import is_sure_code
from tasks.ingest.storage_types import as_words
from tasks.wording import count, listed

STATUS_NAME = re.compile(r"(?i).+_complete|complete\?(_\d+)?")
TIMESTAMP_NAME = re.compile(r"(?i).+_timestamp|survey timestamp(_\d+)?")
BOX_NAME = re.compile(
    r"(?P<group>.+?)(?:___(?P<code>\w+)| \(choice=.*?(?:\((?P<label>-?\w+)\))?\)(_\d+)?)"
)
# With missing data codes switched on, a checkbox has a column for each.
MISSING_CODES = ("ni", "inv", "unk", "nask", "asku", "nav", "navu", "msk", "na", "np")
# These could be a checkbox's choices, unless those are all numbers.
_RARER_CODES = ("oth", "ninf", "pinf", "trc", "qs", "der", "unc")
_UNTICKED = ("", "0", "Unchecked", "false")


class Form(NamedTuple):
    status: str | None  # its column, unless that was not exported
    answers: list[str]
    automatic: list[str]  # boxes and calculations, which hold a value whether or not it was opened
    sure: bool  # whether those are known to be its columns, and no others


def statuses(distinct: Mapping[str, pa.Array], names: list[str], is_redcap: bool) -> list[str]:
    """The columns that hold a form's status. treatment_complete, with 0 and 1, is a variable."""
    found = []
    for name, cells in distinct.items():
        values = set(map(key, as_words(cells))) - {""}
        last = is_redcap and name == names[-1]
        coded = values <= {"0", "1", "2"} and (
            "2" in values or (is_redcap and "1" not in values) or last
        )
        if coded or (values and values <= STATUSES.keys()):
            found.append(name)
    return found


def guessed_forms(names: list[str], ends: list[str]) -> list[Form]:
    """A form's columns are those before its status. The first may include other forms' too."""
    forms, columns = list[Form](), list[str]()
    for name in names:
        if name in ends:
            boxes = list(filter(BOX_NAME.fullmatch, columns))
            forms.append(Form(name, [c for c in columns if c not in boxes], boxes, bool(forms)))
            columns = []
        elif not TIMESTAMP_NAME.fullmatch(name):
            columns.append(name)
    return forms


def declared_forms(names: list[str], dictionary: Dictionary) -> list[Form]:
    forms = []
    for form, fields in dictionary.forms.items():
        columns = {c: f for f in fields for c in f.columns if c in names and c != dictionary.id}
        automatic = [
            c for c, field in columns.items() if field.kind == "checkbox" or field.calculation
        ]
        status = f"{form}_complete" if f"{form}_complete" in names else None
        forms.append(Form(status, [c for c in columns if c not in automatic], automatic, True))
    return forms


def without_unopened(table: pa.Table, forms: list[Form]) -> tuple[pa.Table, Ints]:
    """A form that is incomplete and holds no answer was never opened, so its boxes become gaps.

    Also returns (forms, 2) the numbers of rows where that is so, and where it only may be.
    """
    counts = np.zeros((len(forms), 2), dtype=int)
    for k, form in ((k, form) for k, form in enumerate(forms) if form.automatic):
        boxes = list(filter(BOX_NAME.fullmatch, form.automatic))
        unticked = _all_in(table, boxes, _UNTICKED) & ~_all_in(table, form.automatic, ("",))
        unticked &= _all_in(table, [form.status] if form.status else [], ("", "0", "Incomplete"))
        empty = unticked & _all_in(table, form.answers, ("",))
        unopened = empty & bool(form.status)
        uncertain = (empty if form.sure else unticked) & ~unopened & bool(boxes)
        table = _blanked(table, form.automatic, unopened)
        counts[k] = unopened.sum(), uncertain.sum()
    return table, counts


def unopened_notes(forms: list[Form], counts: Ints) -> Iterator[Note]:
    """From `without_unopened`'s counts, summed over the export."""
    for form, (unopened, uncertain) in zip(forms, counts, strict=True):
        groups = list(dict.fromkeys(map(_group, form.automatic)))
        if unopened:
            text = (
                f"In {count(unopened, 'row')}, the form with {listed(groups)} was never opened, so"
                " what REDCap exports for those was taken for gaps."
            )
            yield Note(text, "unopened_form", "warning")
        if uncertain:
            text = (
                f"In {count(uncertain, 'row')}, no box of {listed(groups)} is ticked, and the form"
                ' may never have been opened. They were read as "no". Only an export with each'
                " form's status, read with --dictionary, can tell."
            )
            yield Note(text, "unopened_form", "warning")


def coded_boxes(names: list[str], choices: Container[str]) -> dict[str, str]:
    """A checkbox's columns that stand for a missing data code, each with its code.

    `choices` has the columns that a dictionary gives.
    """
    boxes = {name: found for name in names if (found := BOX_NAME.fullmatch(name))}
    codes = {
        name: re.sub("^_", "-", key(f["code"] or f["label"] or "")) for name, f in boxes.items()
    }
    return {
        name: codes[name]
        for group in _groups(names)
        for name in group
        if name not in choices
        if any(box in choices for box in group) or _is_code(codes[name], map(codes.get, group))
    }


def without_coded_boxes(table: pa.Table, coded: Container[str]) -> pa.Table:
    """A tick in a missing data code's column makes gaps of its group."""
    for group in _groups(table.column_names):
        answers = [name for name in group if name not in coded]
        if codes := [name for name in group if name in coded]:
            rows = ~_all_in(table, codes, _UNTICKED) & _all_in(table, answers, _UNTICKED)
            table = _blanked(table, answers, rows)
    return table


def _groups(names: list[str]) -> Iterable[list[str]]:
    """The columns of each checkbox."""
    groups: dict[str, list[str]] = {}
    for name in filter(BOX_NAME.fullmatch, names):
        groups.setdefault(_group(name), []).append(name)
    return groups.values()


def _is_code(code: str, group: Iterable[str | None]) -> bool:
    """Without a dictionary, by its spelling and that of the other codes in its group."""
    if re.fullmatch(r"-?\d+", code):
        return is_sure_code(int(code)) and (int(code) <= -9 or int(code) > 100)
    others = {other for other in group if other not in (*MISSING_CODES, *_RARER_CODES)}
    numbered = all(re.fullmatch(r"-?\d*", other or "") for other in others)
    return code in MISSING_CODES or (code in _RARER_CODES and numbered)


def _group(column: str) -> str:
    found = BOX_NAME.fullmatch(column)
    return found["group"] if found else column


def _all_in(table: pa.Table, columns: list[str], values: tuple[str, ...]) -> pd.Series:
    rows = pd.Series(np.ones(len(table), dtype=bool))
    for name in columns:
        rows &= as_words(table[name]).isin(values)
    return rows


def _blanked(table: pa.Table, columns: list[str], rows: pd.Series) -> pa.Table:
    for name in columns if rows.any() else ():
        blanked = pc.if_else(rows.to_numpy(), None, table[name])
        table = table.set_column(table.column_names.index(name), table.field(name), blanked)
    return table
