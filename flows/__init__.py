"""What runs when. `flows.refresh` is a Prefect flow, imported on first use as Prefect is slow."""

from importlib import import_module
from typing import Any

import expectations  # noqa: F401  switches telemetry off before Prefect is imported

_HOMES = {"refresh": "flows.refreshing"}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'flows' has no attribute {name!r}")
