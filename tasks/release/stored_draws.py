"""Reads a release's draws back, for an analysis or for another program."""

from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.csv as csv
import pyarrow.parquet as pq

from expectations.errors import UsageError
from tasks.files import replacing
from tasks.outputs import refuse_to_replace, starts_with
from tasks.release.releases import Release

NUMBER = "mnar_draw"


def draws_of(release: Release, least: int = 1) -> Iterator[pa.Table]:
    """One at a time and in order, each checked against the manifest."""
    files = release.manifest["files"]
    names = [f"draws/{NUMBER}={k}/part-0.parquet" for k in range(len(files))]
    names = [name for name in names if name in files]
    if len(names) < least:
        raise UsageError(
            f"{release.folder}: this needs at least {least} of the draws, and the release has"
            f" {len(names)}. Set draws under [imputation] in the spec, and refresh."
        )
    for name in names:
        with pq.ParquetFile(release.file(name)) as file:
            yield file.read()


def export_draws(release: Release, path: Path) -> int:
    """Write them all into one CSV file, numbered in its first column. Returns how many."""
    if path.suffix.lower() != ".csv" or release.folder.resolve() in path.resolve().parents:
        raise UsageError(f"--to {path}: name a .csv file outside the release.")
    refuse_to_replace(path, "draws", lambda file: starts_with(file, f'"{NUMBER}"', len(NUMBER) + 2))
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as partial, partial.open("wb") as file:
        for number, table in enumerate(draws_of(release)):
            plain = [
                f.name for f in table.schema if not pa.types.is_nested(f.type) and f.name != NUMBER
            ]
            numbered = table.select(plain).add_column(0, NUMBER, pa.repeat(number, len(table)))
            csv.write_csv(numbered, file, csv.WriteOptions(include_header=number == 0))
    return number + 1
