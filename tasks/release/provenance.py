"""Where a release came from."""

import hashlib
import platform
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

from tasks.files import file_hash, json_text
from tasks.ingest.columns import Columns
from tasks.ingest.loading import Ingested
from tasks.ingest.request import Request

PRODUCT = "mnar-pipeline"
LIBRARIES = ("numpy", "scipy", "scikit-learn", "pandas", "pyarrow", "great-expectations", "prefect")


@dataclass(frozen=True)
class Provenance:
    """The input, the time and the versions of one refresh, as the manifest records them."""

    release: str
    previous: str | None
    created: str
    input_name: str
    input_form: str
    input_hash: str
    fingerprint: str
    versions: dict[str, str]

    @classmethod
    def of(
        cls, release: str, previous: str | None, ingested: Ingested[Columns], request: Request
    ) -> "Provenance":
        versions = {name: version(name) for name in (PRODUCT, *LIBRARIES)}
        return cls(
            release,
            previous,
            datetime.now(UTC).isoformat(timespec="seconds"),
            ingested.path.name,
            ingested.form,
            ingested.sha256,
            fingerprint(ingested.sha256, request),
            versions | {"python": platform.python_version()},
        )


def fingerprint(input_hash: str, request: Request) -> str:
    """Equal for refreshes of the same bytes, by the same spec, dictionary, flags and version."""
    flags = vars(replace(request, spec=None, mnar=tuple(sorted(request.mnar))))
    parts = [input_hash, request.spec and request.spec.as_json(), flags, version(PRODUCT)]
    if (dictionary := request.reading.dictionary) and Path(dictionary).is_file():
        parts.append(file_hash(Path(dictionary)))
    return hashlib.sha256(json_text(parts).encode()).hexdigest()
