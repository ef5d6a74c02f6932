"""One row for each record, out of an export with events or repeating instruments."""

import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from expectations.errors import ExtractError, UsageError, suggestion
from expectations.words import key
from mnar_kernels.arrays import Ints
from mnar_kernels.notes import Note
from tasks.ingest.redcap.labels import EVENT, INSTANCE, INSTRUMENT
from tasks.ingest.storage_types import as_words, plain
from tasks.wording import count, listed


class Records(NamedTuple):
    rows: Ints  # their positions in the export
    borrowed: dict[str, pa.ChunkedArray]  # each one's outcome and time, if from another event
    notes: list[Note]

    def taken(self, batches: Iterable[pa.Table]) -> Iterator[tuple[pa.Table, pa.Table]]:
        """Each batch of the export, and those of its rows that stand for a record."""
        first = 0
        for batch in batches:
            start, end = np.searchsorted(self.rows, [first, first + len(batch)])
            table = batch.take(self.rows[start:end] - first)
            for name, values in self.borrowed.items():
                place = table.column_names.index(name)
                table = table.set_column(place, table.field(name), values[start:end])
            first += len(batch)
            yield batch, table


def one_row_each(
    path: Path,
    table: pa.Table,
    id: str,
    system: Mapping[str, str],
    event: str | None,
    outcomes: list[str],
) -> Records:
    """From every row of a few columns: the id, the system columns, and any outcome and time.

    `system` has this export's name for each of REDCap's system columns.
    """
    events, instruments, instances = (
        _words(table[system[role]] if role in system else pa.chunked_array([pa.nulls(len(table))]))
        for role in (EVENT, INSTRUMENT, INSTANCE)
    )
    ids, repeating = pd.Series(as_words(table[id]).factorize()[0]), instruments != ""
    if repeating.all():
        raise ExtractError(
            f"{path}: every row belongs to a repeating instrument, so none stands for a whole"
            " record. Export at least one instrument that does not repeat."
        )
    # An event that repeats has its instances, but no instrument.
    numbers = pd.to_numeric(instances[(instances != "") & ~repeating].astype(str), errors="coerce")
    later = pd.concat([ids, events], axis=1).loc[numbers.sort_values(kind="stable").index]
    again = later.duplicated().reindex(ids.index, fill_value=False)
    single = ~repeating & ~again
    chosen = _chosen_events(ids[single], events[single], event) if EVENT in system else [""]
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
    if lost := ids.max() + 1 - np.count_nonzero(np.bincount(ids[kept])):
        notes.append(_left_out(f"{count(lost, 'whole record')}, for want of such a row"))
    borrowed = {}
    for name in (name for name in outcomes if name not in system.values()):
        recorded = as_words(table[name]) != ""
        if recorded.any() and not recorded[kept].any():
            places, note = _outcome_rows(name, recorded, ids, events, single, kept)
            borrowed[name] = table[name].take(places)
            notes.append(note)
    if event and EVENT not in system:
        text = f"The event {event} was asked for, but the extract has no events."
        notes.append(Note(text, "no_events", "warning"))
    return Records(rows, borrowed, notes)


def emptied_note(names: list[str]) -> Note:
    text = f"These columns have values only in those rows, and so are empty: {listed(names)}."
    return Note(text, "rows_left_out", "warning")


def _words(cells: pa.ChunkedArray) -> pd.Series:
    """`as_words` for a long column with few values, in a byte or two for each row."""
    distinct = pc.unique(cells := plain(cells))
    words = pd.Categorical(as_words(distinct))
    return pd.Series(words[pc.index_in(cells, distinct).to_numpy()])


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
    arms = {name: int(_name_and_arm(name)[1] or 0) for name in events.cat.categories}
    follows = pd.concat([ids, events.map(arms)], axis=1).duplicated()
    order = follows.groupby(events, sort=False, observed=True).agg(["max", "size"])
    ranked = order.sort_values(["max", "size"], ascending=[True, False], kind="stable")
    ranked["arm"] = [_name_and_arm(name)[1] for name in ranked.index]
    first = ranked.drop_duplicates("arm").sort_values("arm")
    if first["max"].any():
        raise UsageError(
            "The export's rows are not in REDCap's order, so it is not evident which event is the"
            f" first. Name it with --event. Its events are {listed(sorted(known))}."
        )
    return list(first.index)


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
