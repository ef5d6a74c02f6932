"""Paths as people type and paste them into a form, made into the ones that they mean."""

import os
import tempfile
from pathlib import Path

from expectations.errors import UsageError


def as_meant(typed: str) -> str:
    """Without the line end, spaces or quotes that came with it, and with `~` spelt out."""
    path = typed.strip("\r\n\t")
    if not os.path.lexists(path):
        path = path.strip()
        if len(path) > 2 and path[0] == path[-1] and path[0] in "\"'":
            path = path[1:-1]
    return os.path.expanduser(path)


def checked(name: str, typed: str, deployed: bool) -> str:
    """The path that the parameter `name` means. `deployed` is whether a deployment runs it."""
    path = as_meant(typed)
    if any(character in path for character in "\r\n\0"):
        raise UsageError(f"The path for {name} has more than one line. Give one path.")
    if typed and not path and name in ("extract", "out", "release", "to"):
        raise UsageError(f"The path for {name} is blank. Give its full path.")
    if path and deployed and not Path(path).is_absolute() and _works_in_scratch():
        raise UsageError(
            f"{name} is {path!r}, but a run from the UI or a schedule needs a full path, such as"
            f" {Path.home() / Path(path).name}."
        )
    return path


def _works_in_scratch() -> bool:
    """`mnar serve` runs flows in Prefect's home, and a worker in a folder that it then deletes."""
    temporary = Path(tempfile.gettempdir()).resolve()
    return "MNAR_SERVED_BY" in os.environ or Path.cwd().resolve().parent == temporary
