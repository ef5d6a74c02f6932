"""An export from REDCap, with its data dictionary or without: one row for each record."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import pyarrow as pa

from expectations.spec import ColumnSpec, ReadingSpec
from expectations.words import key, name_key
from tasks.ingest.readers.source import RowNumbers, Source
from tasks.ingest.redcap import forms, labels
from tasks.ingest.redcap.columns import Declarations, declarations
from tasks.ingest.redcap.dictionary import read_dictionary
from tasks.ingest.redcap.records import one_row_each
from tasks.ingest.storage_types import as_words

_ROLES = {
    labels.EVENT: "REDCap's event",
    labels.INSTRUMENT: "REDCap's repeating instrument",
    labels.INSTANCE: "REDCap's repeating instrument",
    labels.GROUP: "REDCap's data access group",
    labels.SURVEY: "REDCap's survey identifier",
}


def as_records(
    source: Source, reading: ReadingSpec, outcome: str | None = None, time: str | None = None
) -> Source:
    """The source itself, unless it has a dictionary or some of REDCap's own columns."""
    if not is_redcap(source, reading):
        return source
    table, headers = source.table(), source.schema.names
    dictionary, declared = None, Declarations()
    if reading.dictionary:
        dictionary = read_dictionary(Path(reading.dictionary).expanduser())
        raw = labels.raw_names({h: source.repeated.get(h, h) for h in headers}, dictionary)
        table = labels.with_codes(table.rename_columns(raw), dictionary)
        declared = declarations(dictionary, raw)
    names, own = table.column_names, _own_columns(table.column_names)
    id = dictionary.id if dictionary and dictionary.id in names else names[0] if own else None
    asked = (
        next((name for name in names if name_key(name) == name_key(part or "")), None)
        for part in (outcome, time)
    )
    records = one_row_each(source.path, table, id or names[0], own, reading.event, *asked)
    if dictionary:
        layout = forms.declared_forms(names, dictionary)
        ends = [form.status for form in layout if form.status]
    else:
        ends = forms.statuses(table, bool(own) or any(map(forms.BOX_NAME.fullmatch, names)))
        layout = forms.guessed_forms([n for n in names[1:] if n not in own.values()], ends)
    table, coded = forms.without_coded_boxes(records.table, declared.columns)
    table, unopened = forms.without_unopened(table, layout)
    stamps = [
        n for n in names if ends and forms.TIMESTAMP_NAME.fullmatch(n) and n not in declared.columns
    ]
    carried = {
        **dict.fromkeys(records.elsewhere, "recorded only in rows that were left out"),
        **declared.carried,
        **dict.fromkeys(ends, "a form's status"),
        **dict.fromkeys(stamps, "a date or time"),
        **dict.fromkeys(coded, "a checkbox's code for a gap"),
        **{name: _ROLES[role] for role, name in own.items()},
    }
    numbers = RowNumbers()
    numbers.record(0, source.row_numbers(records.rows))
    rows = Source.of(
        source.path, f"{source.form}, from REDCap" if own or dictionary else source.form, table
    )
    return replace(
        source,
        form=rows.form,
        schema=rows.schema,
        batches=rows.batches,
        rows=rows.rows,
        notes={*source.notes, *records.notes, *unopened, *declared.notes},
        row_numbers=numbers,
        repeated={n: h for n, h in source.repeated.items() if n in names and n not in carried},
        carried=source.carried | carried,
        missing_codes=_codes_in_use(table, declared.columns, [*coded.values()])
        | source.missing_codes,
        id=id,
        declared=declared.columns,
        identifiers=frozenset(declared.identifiers),
        comments=declared.comments,
        segments=None,
    )


def _codes_in_use(
    table: pa.Table, declared: Mapping[str, ColumnSpec], of_boxes: list[str]
) -> dict[str, list[str]]:
    """By field, the missing data codes that it holds. A checkbox's columns show a project's own."""
    codes, found = {"oth", *of_boxes}, {}
    for name, column in declared.items():
        if column.type:  # in free text, OTH may be an answer
            answers = {*map(key, [*column.words, *(column.levels or ())])}
            held = {key(word): word for word in as_words(table[name]).unique()}
            labelled = (w for w in held if w.endswith(tuple(f"({code})" for code in codes)))
            found[name] = [held[w] for w in sorted({*labelled, *codes & held.keys()} - answers)]
    return found


def _own_columns(names: list[str]) -> dict[str, str]:
    """This export's name for each of them. They come straight after the record's id."""
    # "Event Name" alone could head a column of any table, so it needs a second sign.
    labelled = any(key(name).startswith("complete?") or "(choice=" in name for name in names)
    found = {labels.OWN_COLUMNS[key(n)]: n for n in names[1:6] if key(n) in labels.OWN_COLUMNS}
    found = found if labelled or found.keys() - {labels.EVENT} else {}
    return found | {key(name): name for name in names if key(name) in _ROLES}


def is_redcap(source: Source, reading: ReadingSpec) -> bool:
    """By its header and first rows, so that no other extract is held whole for this."""
    names = source.schema.names
    if reading.dictionary or reading.event:
        return True
    if _own_columns(names) or any(map(forms.BOX_NAME.fullmatch, names)):
        return True
    first = next(source.batches(), None) if any(map(forms.STATUS_NAME.fullmatch, names)) else None
    return first is not None and bool(forms.statuses(first, False))
