"""Writes a release's Parquet files."""

from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from expectations.spec import Spec


def write_table(table: pa.Table, path: Path, spec: Spec, release: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(table, path, compression="zstd")
