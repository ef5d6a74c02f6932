"""Keeps the module paths and names of earlier releases importable.

Each of the other packages imports this one first. To move or rename something, add a row to
one of the `tables`; nothing is left behind in the old place. The project uses only the new names.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

from mnar_moves.tables import MOVES

_PACKAGES = ("expectations.", "flows.", "mnar_kernels.", "tasks.")


def current_class_name(stored: str) -> str:
    """Today's name for a class of `mnar_kernels` that a model.json names."""
    for old, new in MOVES.items():
        if old.startswith("mnar_kernels.") and old.endswith(f":{stored}"):
            return new.partition(":")[2]
    return stored


def _new_path(module: str) -> str | None:
    package, _, leaf = module.rpartition(".")
    return MOVES.get(module) or (f"{MOVES[package]}.{leaf}" if package in MOVES else None)


def _moved_name(module: ModuleType, name: str) -> Any:
    """What a module answers when it is asked for a name that it does not have."""
    path = module.__name__
    if new := MOVES.get(f"{path}:{name}"):
        home, _, new_name = new.partition(":")
        return getattr(import_module(home), new_name)
    heir = MOVES.get(f"{path}:*")
    for old, new in MOVES.items():  # a renamed name, asked of a module that only imports it
        if old.endswith(f":{name}") and (renamed := new.partition(":")[2]) in vars(module):
            return vars(module)[renamed]
    if name == "__all__":  # for `from module import *`
        names = [*vars(module), *(vars(import_module(heir)) if heir else ())]
        names += [old.partition(":")[2] for old in MOVES if old.startswith(f"{path}:")]
        return [name for name in names if name[0] not in "_*"]
    # `from package import module` asks here first, and must not pay for importing the heir.
    submodule = "__path__" in vars(module) and PathFinder.find_spec(name, module.__path__)
    if heir and not submodule and not name.startswith("__") and hasattr(import_module(heir), name):
        return getattr(import_module(heir), name)
    raise AttributeError(f"module {path!r} has no attribute {name!r}")


class _Alias(Loader):
    """Makes an old path the very same module as the new one."""

    def __init__(self, new: str) -> None:
        self.new = new

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(self.new)


class _WithMovedNames(Loader):
    """Loads a module as usual, and then lets it answer for the names that it has lost."""

    def __init__(self, usual: Loader) -> None:
        self.usual = usual

    def exec_module(self, module: ModuleType) -> None:
        self.usual.exec_module(module)
        vars(module)["__getattr__"] = lambda name: _moved_name(module, name)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.usual, name)


class _Finder(MetaPathFinder):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if new := _new_path(name):
            return ModuleSpec(name, _Alias(new))
        spec = PathFinder.find_spec(name, path) if name.startswith(_PACKAGES) else None
        if spec and spec.loader:
            spec.loader = _WithMovedNames(spec.loader)
        return spec


sys.meta_path.insert(0, _Finder())
