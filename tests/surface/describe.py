"""What programs can depend on, as data. `python -m tests.surface.describe` prints today's."""

import inspect
import json
from importlib import import_module

import typer
from pydantic import BaseModel

import mnar_kernels

PACKAGES = ("expectations", "mnar_kernels", "tasks", "flows")
OURS = (*PACKAGES, "mnar_moves")
PUBLIC = {
    "mnar_kernels": " ".join(mnar_kernels.__all__),
    "expectations.errors": (
        "MnarError UsageError SpecError ExtractError ReleaseError TransientError"
    ),
    "expectations.spec": "Spec",
    "expectations.spec_file": "load_spec",
    "flows": "refresh score compare",
    "flows.refreshing": "refresh Refreshed",
    "flows.scoring": "score ScoredFile",
    "flows.comparing": "compare Compared",
    "tasks.release": "open_release",
    "tasks.pooling": "pool_draws pool_test",
    "tasks.demo": "trauma_truth trauma_extract write_demo",
}


def parameters(function):
    """Each is its name, after "*" if it must be named, and before "=" and any default."""
    found = []
    for parameter in inspect.signature(getattr(function, "fn", function)).parameters.values():
        text = {
            parameter.KEYWORD_ONLY: "*",
            parameter.VAR_POSITIONAL: "...",
            parameter.VAR_KEYWORD: "...",
        }.get(parameter.kind, "")
        text += parameter.name
        if parameter.default is not parameter.empty:
            plain = isinstance(parameter.default, str | int | float | tuple | list | None)
            text += f"={parameter.default!r}" if plain else "=?"
        found.append(text)
    return " ".join(text.replace(" ", "") for text in found)


def entries(name, value):
    """A function's parameters; a class's, and those of its methods; nothing for a constant."""
    if inspect.isfunction(value) or inspect.isfunction(getattr(value, "fn", None)):
        return {name: parameters(value)}
    if not inspect.isclass(value) or not value.__module__.startswith(OURS):
        return {name: None}
    plain = issubclass(value, BaseException | BaseModel)
    found = {name: None if plain else parameters(value)}
    for base in reversed(value.__mro__):
        for member, held in vars(base).items() if base.__module__.startswith(OURS) else ():
            function = getattr(held, "__func__", held)
            ours = inspect.isfunction(function) and function.__module__ == base.__module__
            if member[0] != "_" and (ours or isinstance(held, property)):
                found[f"{name}.{member}"] = parameters(function) if ours else None
    return found


def names():
    """Those that docs/api.md calls public. Version 0.1's file has every name of every module."""
    found = {}
    for path, listed in PUBLIC.items():
        module = import_module(path)
        found[path] = {
            k: v for name in listed.split() for k, v in entries(name, getattr(module, name)).items()
        }
    return found


def flags():
    from flows.cli import app

    return {
        name: {p.opts[0]: "required" if p.required else str(p.default) for p in command.params}
        for name, command in typer.main.get_command(app).commands.items()
    }


def spec_keys():
    from expectations.spec import Spec

    defaults = Spec(columns={"NAME": {}}).as_json()
    defaults["columns"] = defaults["columns"]["NAME"]
    defaults["notify"] = Spec().notify.model_dump()  # which is never stored
    sections = {name: keys for name, keys in defaults.items() if isinstance(keys, dict)}
    return sections | {"": {key: v for key, v in defaults.items() if key not in sections}}


if __name__ == "__main__":
    print(json.dumps({"names": names(), "flags": flags(), "spec": spec_keys()}, indent=1))
