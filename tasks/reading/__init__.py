"""Opens an extract, whatever its format."""

from pathlib import Path

from expectations.errors import ExtractError
from tasks.reading.parquet import open_parquet
from tasks.reading.source import Source


def open_extract(path: Path) -> Source:
    return open_parquet(path, extract_files(path))


def extract_files(path: Path) -> list[Path]:
    """The file itself, or a folder's Parquet files in the order of their names."""
    if not path.exists():
        raise ExtractError(f"{path}: there is no such file or folder. Check the path.")
    files = sorted(path.rglob("*.parquet")) if path.is_dir() else [path]
    if not files:
        raise ExtractError(f"{path}: the folder holds no Parquet file. Check the path.")
    for file in files:
        if not file.stat().st_size:
            raise ExtractError(f"{file}: the file is empty. Export it again.")
    return files
