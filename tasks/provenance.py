"""Where a release came from."""

import hashlib
import platform
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.metadata import version

from tasks.files import json_text
from tasks.ingest import Ingested

PRODUCT = "mnar-pipeline"
LIBRARIES = ("numpy", "scipy", "scikit-learn", "pandas", "pyarrow", "great-expectations", "prefect")


@dataclass(frozen=True)
class Provenance:
    release: str
    created: str
    input_name: str
    input_hash: str
    fingerprint: str
    versions: dict[str, str]

    @classmethod
    def of(cls, release: str, ingested: Ingested) -> "Provenance":
        versions = {name: version(name) for name in (PRODUCT, *LIBRARIES)}
        return cls(
            release,
            datetime.now(UTC).isoformat(timespec="seconds"),
            ingested.path.name,
            ingested.sha256,
            fingerprint(ingested),
            versions | {"python": platform.python_version()},
        )


def fingerprint(ingested: Ingested) -> str:
    """Equal for two refreshes of the same extract, by the same spec and version."""
    parts = [ingested.sha256, ingested.extract.spec.as_json(), version(PRODUCT)]
    return hashlib.sha256(json_text(parts).encode()).hexdigest()
