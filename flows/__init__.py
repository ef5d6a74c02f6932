"""What runs when. Each flow is imported on first use, as Prefect is slow to import."""

from importlib import import_module
from typing import Any

import expectations  # noqa: F401  switches telemetry off before Prefect is imported

_HOMES = {"refresh": "flows.refreshing", "score": "flows.scoring", "compare": "flows.comparing"}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'flows' has no attribute {name!r}")
