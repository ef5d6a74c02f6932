"""Writes Parquet files, with each column's unit and label, and the release's name."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from expectations.spec import Spec
from tasks.files import replacing

COMPRESSION = "zstd"


def write_table(table: pa.Table, path: Path, spec: Spec, release: str) -> None:
    """Write a whole table into a draft, which is synced and committed as one."""
    with batch_writer(path, release) as write:
        write(table, spec)


@contextmanager
def table_writer(path: Path, release: str = "") -> Iterator[Callable[[pa.Table, Spec], None]]:
    """For a table that comes in batches. The file appears only when all of them are written."""
    with replacing(path) as partial, batch_writer(partial, release) as write:
        yield write


@contextmanager
def batch_writer(path: Path, release: str) -> Iterator[Callable[[pa.Table, Spec], None]]:
    """The same for a draft, where a worker that is lost must leave no file of another name."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        writers: list[pq.ParquetWriter] = []

        def write(table: pa.Table, spec: Spec) -> None:
            table = _described(table, spec, release)
            if not writers:
                writer = pq.ParquetWriter(path, table.schema, compression=COMPRESSION)
                writers.append(stack.enter_context(writer))
            writers[0].write_table(table)

        yield write


def _described(table: pa.Table, spec: Spec, release: str) -> pa.Table:
    units = {name: column.unit for name, column in spec.columns.items() if column.unit}
    of_patients = set(spec.known) <= set(table.column_names)  # and not a table about columns
    facts = {
        name: column.model_dump(include={"unit", "label"}, exclude_defaults=True)
        for name, column in spec.columns.items()
    }
    fields = [
        f.with_metadata(facts[f.name]) if of_patients and facts.get(f.name) else f
        for f in table.schema
    ]
    metadata = {"mnar.registry": spec.name, "mnar.units": json.dumps(units)}
    metadata |= {"mnar.release": release} if release else {}
    schema = pa.schema(fields, (table.schema.metadata or {}) | metadata)
    return pa.Table.from_arrays(table.columns, schema=schema)
