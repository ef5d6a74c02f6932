"""An export from REDCap, with its data dictionary or without: one row for each record.

It is read in batches, three times. The first pass chooses each record's row from a few columns,
which are all that is held. The second looks at the rows that were chosen. The third hands them out.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path

from expectations.spec import ReadingSpec
from expectations.words import key, name_key
from tasks.ingest.readers.source import RowNumbers, Source, kept_if_single
from tasks.ingest.redcap import forms, labels
from tasks.ingest.redcap.columns import Declarations, declarations
from tasks.ingest.redcap.dictionary import read_dictionary
from tasks.ingest.redcap.passes import Contents, Export, export_rows
from tasks.ingest.redcap.records import emptied_note, one_row_each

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
    """The source itself, unless it has a dictionary or some of REDCap's system columns."""
    if not is_redcap(source, reading):
        return source
    names, dictionary, declared = source.schema.names, None, Declarations()
    if reading.dictionary:
        dictionary = read_dictionary(Path(reading.dictionary).expanduser())
        names = labels.raw_names({h: source.repeated.get(h, h) for h in names}, dictionary)
        declared = declarations(dictionary, names)
    system = _system_columns(names)
    id = dictionary.id if dictionary and dictionary.id in names else names[0] if system else None
    by_key = {name_key(name): name for name in reversed(names)}
    outcomes = [by_key[name_key(n)] for n in (outcome, time) if n and name_key(n) in by_key]
    export = Export.of(source, names, dictionary, [id or names[0], *system.values(), *outcomes])
    records = one_row_each(
        source.path, export.keys, id or names[0], system, reading.event, outcomes
    )
    if dictionary:
        layout = forms.declared_forms(names, dictionary)
        ends = [form.status for form in layout if form.status]
    else:
        ends = forms.statuses(export.distinct, names, _has_redcaps_columns(names))
        layout = forms.guessed_forms([n for n in names[1:] if n not in system.values()], ends)
    coded = forms.coded_boxes(names, declared.columns)
    batches = kept_if_single(partial(export_rows, export.batches, records, coded, layout))
    others = [name for name in names if name not in (*system.values(), *records.borrowed)]
    others = others if len(records.rows) < len(export.keys) else []  # or none can be emptied
    found = Contents.of(batches(), others, declared.columns, [*coded.values()])
    stamps = [
        n for n in names if ends and forms.TIMESTAMP_NAME.fullmatch(n) and n not in declared.columns
    ]
    carried = {
        **dict.fromkeys(found.emptied, "recorded only in rows that were left out"),
        **declared.carried,
        **dict.fromkeys(ends, "a form's status"),
        **dict.fromkeys(stamps, "a date or time"),
        **dict.fromkeys(coded, "a checkbox's code for a gap"),
        **{name: _ROLES[role] for role, name in system.items()},
    }
    notes = {*records.notes, *forms.unopened_notes(layout, found.unopened), *declared.notes}
    numbers = RowNumbers()
    numbers.record(0, source.row_numbers(records.rows))
    return replace(
        source,
        form=f"{source.form}, from REDCap" if system or dictionary else source.form,
        schema=found.schema,
        batches=lambda: (batch.table for batch in batches() if len(batch.table)),
        rows=len(records.rows),
        notes=source.notes | notes | ({emptied_note(found.emptied)} if found.emptied else set()),
        row_numbers=numbers,
        repeated={n: h for n, h in source.repeated.items() if n in names and n not in carried},
        carried=source.carried | carried,
        missing_codes=found.missing_codes | source.missing_codes,
        id=id,
        declared=declared.columns,
        identifiers=frozenset(declared.identifiers),
        comments=declared.comments,
        segments=None,
    )


def _system_columns(names: list[str]) -> dict[str, str]:
    """This export's name for each column that REDCap adds, such as the event, after the id."""
    # "Event Name" alone could head a column of any table, so it needs a second sign.
    labelled = any(key(name).startswith("complete?") or "(choice=" in name for name in names)
    found = {
        labels.SYSTEM_COLUMNS[key(n)]: n for n in names[1:6] if key(n) in labels.SYSTEM_COLUMNS
    }
    found = found if labelled or found.keys() - {labels.EVENT} else {}
    return found | {key(name): name for name in names if key(name) in _ROLES}


def _has_redcaps_columns(names: list[str]) -> bool:
    return bool(_system_columns(names)) or any(map(forms.BOX_NAME.fullmatch, names))


def is_redcap(source: Source, reading: ReadingSpec) -> bool:
    """By its header. Only a name like a form's status has the rows read, to see what it holds."""
    names = source.schema.names
    if reading.dictionary or reading.event or _has_redcaps_columns(names):
        return True
    if not any(map(forms.STATUS_NAME.fullmatch, names)):
        return False
    return bool(forms.statuses(Export.of(source, names, None, names[:1]).distinct, names, False))
