"""The `latest` link beside `latest.json`. It is right, or it is absent."""

import filecmp
import json
import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path

from tasks.outputs import starts_with


def is_wrong(link: Path, release: Path) -> bool:
    """Whether something is there that is neither a link to the release nor a copy of it."""
    try:
        return not filecmp.cmp(link / "manifest.json", release / "manifest.json", shallow=False)
    except OSError:
        return os.path.lexists(link)


def make_way(link: Path) -> None:
    """Before a commit, remove whatever could not be replaced in one move after it."""
    if link.is_symlink() and os.name == "posix":
        with suppress(OSError):
            _fresh_link(link, link.readlink()).unlink()
            return
    _remove(link)


def point(link: Path, release: Path) -> None:
    """Make the link lead to the release, or remove it where links cannot be made."""
    target = release.relative_to(link.parent)
    if link.is_symlink() and link.readlink() == target:
        return
    make_way(link)
    try:
        os.replace(_fresh_link(link, target), link)
    except OSError:
        _remove(link)
        _partial(link).unlink(missing_ok=True)


def _partial(link: Path) -> Path:
    return link.with_name(f".{link.name}.partial")


def _fresh_link(link: Path, target: Path) -> Path:
    _partial(link).unlink(missing_ok=True)
    _partial(link).symlink_to(target, target_is_directory=True)
    return _partial(link)


def _remove(link: Path) -> None:
    """Whatever else is in its place is put aside, unless it is a plain copy of a release."""
    # A tool that cannot copy a link leaves its target's name in a file.
    if (
        link.is_symlink()
        or not link.exists()
        or (link.is_file() and starts_with(link, "releases/", 9))
    ):
        link.unlink(missing_ok=True)
        return
    aside = link.with_name(f"set-aside-{uuid.uuid4().hex[:8]}")
    os.rename(link, aside)
    if _is_copy(aside):
        shutil.rmtree(aside, ignore_errors=True)


def _is_copy(folder: Path) -> bool:
    """Whether a release beside it has every one of its files, so that nothing would be lost."""
    try:
        name = json.loads((folder / "manifest.json").read_text("utf-8"))["release"]
        original = folder.parent / "releases" / name
        return all(
            filecmp.cmp(file, original / file.relative_to(folder), shallow=False)
            for file in folder.rglob("*")
            if file.is_file()
        )
    except (OSError, ValueError, KeyError, TypeError):
        return False
