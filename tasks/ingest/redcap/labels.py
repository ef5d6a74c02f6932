"""Turns an export of labels into the raw export of the same records."""

import re
from collections.abc import Mapping

import pyarrow as pa
import pyarrow.compute as pc

from expectations.errors import ExtractError
from expectations.words import key
from tasks.ingest.redcap.dictionary import Dictionary, Field, plain_text
from tasks.ingest.storage_types import can_model, plain

EVENT, INSTRUMENT, INSTANCE = (
    "redcap_event_name",
    "redcap_repeat_instrument",
    "redcap_repeat_instance",
)
GROUP, SURVEY = "redcap_data_access_group", "redcap_survey_identifier"
# REDCap's system columns, by their headers in an export of labels.
SYSTEM_COLUMNS = {
    "event name": EVENT,
    "repeat instrument": INSTRUMENT,
    "repeat instance": INSTANCE,
    "data access group": GROUP,
    "survey identifier": SURVEY,
}
STATUSES = {"incomplete": "0", "unverified": "1", "complete": "2"}
_CODE_IN_CHOICE = re.compile(r"(.*) \(choice=.*\((-?\w+)\)\)")


def raw_names(headers: Mapping[str, str], dictionary: Dictionary) -> list[str]:
    """For each column's name and its header as written, the name that a raw export gives it."""
    expected = [(name, _comparable(header)) for name, header in dictionary.headers()]
    raw = {name for name, _ in expected}
    names = [key(name) if key(name) in raw else name for name in headers]
    labelled, cursor = list[str](), 0
    for name, header in headers.items():
        # Labels repeat, so each is looked for after the column before it.
        order = [*range(cursor, len(expected)), *range(cursor)]
        wanted = _comparable(header)
        at = next(
            (k for k in order if expected[k][1] == wanted and expected[k][0] not in labelled), None
        )
        labelled.append(expected[at][0] if at is not None else _other_name(name, dictionary))
        cursor = cursor if at is None else at + 1
    best = max(names, labelled, key=lambda found: len(raw.intersection(found)))
    if len(raw.intersection(best)) < len([n for n in best if not n.startswith("redcap_")]) / 2:
        raise ExtractError(
            f"{dictionary.path}: most of the extract's columns are not in this data dictionary."
            " Download the dictionary of the project that the extract comes from."
        )
    return best


def codes_by_label(schema: pa.Schema, dictionary: Dictionary) -> dict[str, dict[str, str]]:
    """For each column of choices, by its raw name: the code of each label's key."""
    codes = {
        name: _codes(name, field)
        for name, field in dictionary.by_column.items()
        if name in schema.names and field.choices and can_model(schema.field(name).type)
    }
    statuses = (f"{form}_complete" for form in dictionary.forms)
    return codes | {name: STATUSES for name in statuses if name in schema.names}


def are_labels(distinct: Mapping[str, pa.Array], codes: Mapping[str, dict[str, str]]) -> bool:
    """A label may look like a code, as in "1, 2 | 2, 3", so all the columns' values decide."""
    votes = 0
    for name, by_label in codes.items():
        found = {key(value) for value in distinct[name].drop_null().to_pylist()}
        known = {key(code) for code in by_label.values()}
        votes += len(found & by_label.keys() - known) - len(found & known - by_label.keys())
    return votes > 0


def with_codes(table: pa.Table, codes: Mapping[str, dict[str, str]]) -> pa.Table:
    """Some rows of an export of labels, as a raw export has them."""
    for j, name in enumerate(table.column_names):
        if name in codes:
            found = pc.dictionary_encode(plain(table[name].combine_chunks()))
            labels = map(str, found.dictionary.to_pylist())
            meant = [codes[name].get(key(plain_text(label)), label) for label in labels]
            table = table.set_column(j, name, pa.array(meant, pa.string()).take(found.indices))
    return table


def _codes(name: str, field: Field) -> dict[str, str]:
    """By the key of each label."""
    if field.kind != "checkbox":
        return {key(text): code for code, text in reversed(field.shown_choices.items())}
    choice = next(text for code, text in field.shown_choices.items() if field.box(code) == name)
    return {key(choice): "1", "unchecked": "0", "checked": "1"}


def _other_name(name: str, dictionary: Dictionary) -> str:
    """One of REDCap's system columns, or a checkbox's column for a missing data code."""
    if coded := _CODE_IN_CHOICE.fullmatch(name):
        for field in dictionary.fields:
            if field.kind == "checkbox" and _comparable(field.label) == _comparable(coded[1]):
                return field.box(coded[2])
    return SYSTEM_COLUMNS.get(key(name), name)


def _comparable(header: str) -> str:
    """An export drops a label's line breaks, and changes its quotation marks."""
    return re.sub(r"[\s'\"]", "", key(plain_text(header)))
