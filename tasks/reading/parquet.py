"""A Parquet file, or a folder of them."""

from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from expectations.errors import ExtractError
from tasks.reading.source import Source, batch_rows


def open_parquet(path: Path, parts: list[Path]) -> Source:
    schema = pa.unify_schemas([_open(part).schema_arrow for part in parts])

    def batches() -> Iterator[pa.Table]:
        for part in parts:
            try:
                for batch in _open(part).iter_batches(batch_rows(schema)):
                    yield pa.Table.from_batches([batch]).select(schema.names).cast(schema)
            except (pa.ArrowException, OSError):
                raise _damaged(part) from None

    return Source(path, schema, batches)


def _open(part: Path) -> pq.ParquetFile:
    try:
        return pq.ParquetFile(part)
    except (pa.ArrowException, OSError):
        raise _damaged(part) from None


def _damaged(part: Path) -> ExtractError:
    return ExtractError(f"{part}: the file is cut short, damaged, or not Parquet. Export it again.")
