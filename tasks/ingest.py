"""Step 1: read the extract, and apply the spec or infer one."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

from expectations.errors import ExtractError
from tasks.extract import Extract
from tasks.reading import extract_files, open_extract
from tasks.resolution import Request, resolve


@dataclass(frozen=True)
class Ingested:
    path: Path
    sha256: str
    extract: Extract
    passed_through: dict[str, str]  # column: why


def ingest(path: Path, request: Request) -> Ingested:
    stored = open_extract(path).table()
    if not stored.num_rows:
        raise ExtractError(f"{path}: the extract has no rows. Export it again.")
    resolved = resolve(request, stored, path.name.split(".")[0])
    extract = Extract.understand(stored, resolved.spec)
    return Ingested(path, input_hash(path), extract, resolved.passed_through)


def input_hash(path: Path) -> str:
    """The file's SHA-256; for a folder, that of its parts' names and hashes."""
    hashes = {file: file_hash(file) for file in extract_files(path)}
    if not path.is_dir():
        return hashes[path]
    listing = "".join(f"{h}  {file.relative_to(path).as_posix()}\n" for file, h in hashes.items())
    return hashlib.sha256(listing.encode()).hexdigest()


def file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
