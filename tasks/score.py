"""Completes and scores new patients with a stored release. Nothing is refitted."""

import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from expectations.errors import ExtractError, suggestion
from expectations.spec import Spec
from expectations.units import FRACTION, PERCENT, unit_key
from mnar_kernels.metrics import alert_threshold
from mnar_kernels.notes import Note
from tasks.ingest.arrival import Arrived, await_extract
from tasks.ingest.extract import Extract
from tasks.ingest.file_facts import for_source
from tasks.ingest.readers import open_extract
from tasks.ingest.readers.source import Source, joined
from tasks.ingest.redcap import as_records
from tasks.ingest.resolution import check_repeats, find_column, require_modellable
from tasks.quality.outliers import flags
from tasks.release.releases import Release, damaged
from tasks.release.stored_model import StoredModel
from tasks.wording import count

_SET_ASIDE = {
    "unknown_level": "a level that the release has not seen",
    "out_of_range": "a value outside the range",
    "unreadable": "text that is no number",
    "other_unit": "a number in another unit",
    "infinite": "an infinite value",
    "not_whole": "a fraction in an integer column",
    "below_limit": "a limit such as <0.5",
    "above_limit": "a limit such as >100",
}


@dataclass(frozen=True)
class Job:
    arrived: Arrived
    release: Release
    model: StoredModel
    source: Source
    spec: Spec  # the model's, under this extract's spelling of the names

    def batches(self) -> Iterator[pa.Table]:
        yield from (batch for batch in self.source.batches() if batch.num_rows)
        self.arrived.confirm_unchanged()


class Scored(NamedTuple):
    table: pa.Table
    set_aside: Counter[tuple[str, str]]  # by column and reason


def open_job(extract: str, release_path: Path) -> Job:
    """Verify the release, open the extract, and match its columns to the model's."""
    release = Release.find(release_path).verified()
    model = load_model(release.folder)
    arrived = await_extract(extract, model.spec.refresh.settle_seconds)
    reading = model.spec.reading
    if reading.dictionary and not Path(reading.dictionary).is_file():
        # The release's spec has all that a raw export needs.
        reading = reading.model_copy(update={"dictionary": None})
    source = as_records(open_extract(arrived.path, model.spec), reading)
    check_repeats(list(model.spec.modelled), source)
    names, columns = source.schema.names, {}
    for name, column in model.spec.modelled.items():
        found = find_column(name, names)
        if found is None:
            hint = (
                suggestion(name, set(names) - set(model.spec.required))
                or " Add it, even if it is empty."
            )
            raise ExtractError(
                f"{arrived.path}: it lacks the column {name!r}, which the release needs.{hint}"
            )
        require_modellable(found, source.schema.field(found).type)
        columns[found] = column
    first = joined(arrived.path, list(islice(source.batches(), 1)))
    spec = model.spec.model_copy(update={"columns": columns, "id": None, "outcome": None})
    spec = for_source(spec, source, first)
    return Job(arrived, release, model, source, _in_the_releases_units(spec, model.spec, release))


def _in_the_releases_units(spec: Spec, released: Spec, release: Release) -> Spec:
    """A unit that only the new file has may not be the release's, so its cells are set aside.

    A percentage is taken as such, or as 0.95 by a release that learnt it so. Format 1 read a
    workbook's percentages that way, whatever the spec's unit.
    """
    columns, profile = {}, release.manifest["profile"]["columns"]
    pairs = zip(spec.columns.items(), released.modelled.items(), strict=True)
    for (name, column), (old_name, old) in pairs:
        unit = old.unit
        if unit_key(column.unit) == PERCENT and (
            not unit or release.manifest["format_version"] == 1
        ):
            unit = FRACTION if abs(profile[old_name].get("mean", 2)) <= 1 else PERCENT
        columns[name] = column.model_copy(update={"unit": unit})
    return spec.model_copy(update={"columns": columns})


def load_model(folder: Path) -> StoredModel:
    try:
        return StoredModel.from_json(json.loads((folder / "model.json").read_text("utf-8")))
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        raise damaged(folder, "model.json") from None


def score_batch(model: StoredModel, spec: Spec, batch: pa.Table) -> Scored:
    """Complete and score some rows. `spec` is the model's, under the batch's own names."""
    extract = Extract.understand(batch, spec)
    values = extract.patients().values
    table = extract.table(model.filler.fill(model.spec, values).values)
    probability, alert = pa.nulls(len(table), pa.float64()), pa.nulls(len(table), pa.bool_())
    if model.risk:
        risks = model.risk.probabilities(values)
        threshold = alert_threshold(model.spec.model.false_negative_cost)
        probability, alert = pa.array(risks), pa.array(risks > threshold)
    added = {
        "mnar_probability": probability,
        "mnar_alert": alert,
        "mnar_outlier": pa.array(flags(model.detector, model.spec, values)),
    }
    table = table.drop_columns([name for name in added if name in table.column_names])
    for name, column in added.items():
        table = table.append_column(name, column)
    counts = {
        (name, reason): rows
        for name, cells in extract.cells.items()
        for reason, rows in cells.reason_counts().items()
        if reason in _SET_ASIDE
    }
    return Scored(table, Counter(counts))


def set_aside_warnings(counts: Counter[tuple[str, str]]) -> list[Note]:
    """One for each column and reason in `Scored.set_aside`, the commonest first."""
    return [
        Note.about(
            name,
            f"{_SET_ASIDE[reason]} was treated as missing, in {count(rows, 'row')}.",
            reason,
            "warning",
        )
        for (name, reason), rows in counts.most_common()
    ]
