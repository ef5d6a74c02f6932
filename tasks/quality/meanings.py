"""From an extract's sample to all its rows, under a spec that says what each column means."""

from dataclasses import replace
from typing import cast

from tasks.dataset import Dataset
from tasks.ingest.extract import Extract
from tasks.ingest.loading import Ingested
from tasks.quality.findings import acted_on, examine, identifiers, leakage
from tasks.quality.findings.finder import ColumnFinding

# What these find may not show in a sample: repeats that lie far apart, and a rare outcome's leaks.
_ON_ALL_ROWS = identifiers.repeated_identifiers, leakage.leaks


def understand(sampled: Ingested[Extract]) -> Ingested[Dataset]:
    """`with_meanings`, with its warnings among the notes."""
    dataset, found = with_meanings(sampled)
    notes = sampled.notes | {one.note for one in found if one.text}
    return replace(cast(Ingested[Dataset], sampled), extract=dataset, notes=notes)


def with_meanings(sampled: Ingested[Extract]) -> tuple[Dataset, list[ColumnFinding]]:
    """All the rows after each cautious action on the guessed columns, and all that was found."""
    sample, found = examine(sampled.extract, sampled.guessed)
    rows = sampled.rows
    if rows is None or (len(rows) == len(sample) and len(rows.tables) == 1):
        return Dataset.of(sample, rows.tables.store if rows else None), found
    dataset = Dataset.understand(rows, sample.spec)
    if len(rows) == len(sample) or not set(sample.spec.required) <= set(rows.schema.names):
        return dataset, found
    for finder in _ON_ALL_ROWS:
        spec, more = acted_on(finder, dataset, sampled.guessed)
        again = {(one.kind, one.column): one for one in more}
        # One that was acted on already must still say so.
        found = [
            replace(again.pop((one.kind, one.column), one), taken=one.taken) for one in found
        ] + [*again.values()]
        dataset = dataset if spec == dataset.spec else Dataset.understand(rows, spec)
    return dataset, found
