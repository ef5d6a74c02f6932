"""A run reads its spec once, so that the command, the flow and a notification all see the same."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from expectations.spec import Spec
from expectations.spec_file import load_spec
from flows.engine.paths import as_meant

_loaded: ContextVar[dict[str, Spec]] = ContextVar("loaded_specs")


@contextmanager
def loading_once() -> Iterator[None]:
    """Within the outermost such block, `spec_at` reads a file only the first time."""
    token = _loaded.set(_loaded.get({}))
    try:
        yield
    finally:
        _loaded.reset(token)


def spec_at(typed_path: object) -> Spec:
    loaded, path = _loaded.get({}), as_meant(str(typed_path))
    if path not in loaded:
        loaded[path] = load_spec(path)
    return loaded[path]
