"""One row for each record, out of an export with events or repeating instruments."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from expectations.errors import ExtractError, UsageError, suggestion
from expectations.words import key
from mnar_kernels.arrays import Ints
from mnar_kernels.notes import Note
from tasks.ingest.redcap.labels import EVENT, INSTANCE, INSTRUMENT
from tasks.ingest.storage_types import as_words
from tasks.wording import count, listed


class Records(NamedTuple):
    table: pa.Table
    rows: Ints  # their positions in the export
    elsewhere: list[str]  # columns that have values only in the rows left out
    notes: list[Note]


def one_row_each(
    path: Path,
    table: pa.Table,
    id: str,
    own: Mapping[str, str],
    event: str | None,
    outcome: str | None,
    time: str | None = None,
) -> Records:
    """`own` has this export's name for each of REDCap's own columns."""
    blank = pd.Series("", index=range(len(table)))
    events, instruments, instances = (
        as_words(table[own[role]]) if role in own else blank
        for role in (EVENT, INSTRUMENT, INSTANCE)
    )
    ids, repeating = as_words(table[id]), instruments != ""
    if repeating.all():
        raise ExtractError(
            f"{path}: every row belongs to a repeating instrument, so none stands for a whole"
            " record. Export at least one instrument that does not repeat."
        )
    # An event that repeats has its instances, but no instrument.
    numbers = pd.to_numeric(instances, errors="coerce").sort_values(kind="stable")
    later = pd.concat([ids, events, instruments], axis=1).loc[numbers.index].duplicated()
    again = (instances != "") & ~repeating & later.sort_index()
    single = ~repeating & ~again
    chosen = _chosen_events(ids[single], events[single], event) if EVENT in own else [""]
    kept = single & events.isin(chosen)
    rows, notes = np.flatnonzero(kept), []
    if repeating.any():
        names = _named(instruments[repeating])
        notes.append(
            _left_out(f"{count(repeating.sum(), 'row')} of repeating instruments ({names})")
        )
    if again.any():
        notes.append(
            _left_out(
                f"{count(again.sum(), 'row')} of repeating events, after each one's first instance"
            )
        )
    if (others := single & ~kept).any():
        what = f"{count(others.sum(), 'row')} of other events ({_named(events[others])})"
        notes.append(_left_out(what, f" It uses {listed(chosen)}; --event chooses another."))
    if lost := ids.nunique() - ids[kept].nunique():
        notes.append(_left_out(f"{count(lost, 'whole record')}, for want of such a row"))
    result = table.take(rows)
    elsewhere = [
        name
        for name in (table.column_names if len(rows) < len(table) else ())
        if name not in own.values()
        and (as_words(result[name]) == "").all()
        and (as_words(table[name]) != "").any()
    ]
    for name in [name for name in (outcome, time) if name and name in elsewhere]:
        places, note = _outcome_rows(name, as_words(table[name]) != "", ids, events, single, kept)
        result = result.set_column(table.column_names.index(name), name, table[name].take(places))
        notes.append(note)
        elsewhere.remove(name)
    if elsewhere:
        text = (
            f"These columns have values only in those rows, and so are empty: {listed(elsewhere)}."
        )
        notes.append(Note(text, "rows_left_out", "warning"))
    if event and EVENT not in own:
        text = f"The event {event} was asked for, but the extract has no events."
        notes.append(Note(text, "no_events", "warning"))
    return Records(result, rows, elsewhere, notes)


def _named(names: pd.Series) -> str:
    return listed(sorted(names.unique()))


def _left_out(what: str, more: str = "") -> Note:
    return Note(
        f"One row stands for each record, which leaves out {what}.{more}",
        "rows_left_out",
        "warning",
    )


def _chosen_events(ids: pd.Series, events: pd.Series, wanted: str | None) -> list[str]:
    """The event asked for, in every arm unless it names one; or else each arm's first."""
    known = list(events.unique())
    if wanted:
        name, arm = _name_and_arm(wanted)
        chosen = [
            e
            for e in known
            if _name_and_arm(e)[0] == name and arm in ("", _name_and_arm(e)[1] or "1")
        ]
        if not chosen:
            raise UsageError(
                f"--event {wanted}: the extract has no such event.{suggestion(wanted, known)}"
                f" Its events are {listed(known)}."
            )
        return chosen
    # REDCap exports a record's events in order, so the first is the one that never follows another.
    arms = events.map({e: _name_and_arm(e)[1] for e in known})
    follows = pd.concat([ids, arms], axis=1).duplicated()
    order = (
        pd.DataFrame({"arm": arms, "event": events, "follows": follows})
        .groupby(["arm", "event"], sort=False)["follows"]
        .agg(["max", "size"])
    )
    ranked = order.sort_values(
        ["max", "size"], ascending=[True, False], kind="stable"
    ).reset_index()
    first = ranked.drop_duplicates("arm").sort_values("arm")
    if first["max"].any():
        raise UsageError(
            "The export's rows are not in REDCap's order, so it is not evident which event is the"
            f" first. Name it with --event. Its events are {listed(sorted(known))}."
        )
    return list(first["event"])


def _name_and_arm(event: str) -> tuple[str, str]:
    """The same for "dose_1_arm_2" and "Dose 1 (Arm 2: Drug B)"."""
    found = re.fullmatch(r"(.*?)(?:_arm_(\d+)|\(arm (\d+).*\))?", key(event))
    assert found
    return re.sub(r"[\W_]+", "_", found[1]).strip("_"), found[2] or found[3] or ""


def _outcome_rows(
    outcome: str,
    recorded: pd.Series,
    ids: pd.Series,
    events: pd.Series,
    single: pd.Series,
    kept: pd.Series,
) -> tuple[pa.Array, Note]:
    """Where each kept record's outcome stands, if that is in just one other event."""
    if (recorded & ~single).any() or ids[recorded].duplicated().any():
        raise ExtractError(
            f"The outcome {outcome!r} is recorded several times for a record, in other events or in"
            " a repeating instrument, and it is not clear which counts. Choose an event that has it"
            " with --event, or export it once for each record."
        )
    places = pd.Series(np.flatnonzero(recorded), index=ids[recorded]).reindex(ids[kept])
    message = f"the outcome was taken from the event {_named(events[recorded])}."
    note = Note.about(outcome, message, "outcome_from_event", "warning")
    return pa.array(places.to_numpy(), from_pandas=True).cast(pa.int64()), note
