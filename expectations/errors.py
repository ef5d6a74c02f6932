"""Errors meant for the user. Each says where, why and what to do, and quotes no patient's value."""

from collections.abc import Iterable
from difflib import get_close_matches


class MnarError(Exception):
    """Any error that is meant for the user. The command exits with its `exit_code`."""

    exit_code = 1


class UsageError(MnarError):
    """The command's arguments are wrong."""

    exit_code = 2


class SpecError(UsageError):
    """The spec is unreadable, or contradicts itself."""


class ExtractError(MnarError):
    """The extract is refused."""

    exit_code = 3


class AbsentExtractError(ExtractError):
    """The extract has not arrived."""


class ReleaseError(MnarError):
    """A release is damaged, or cannot be written."""


class StaleReleaseError(ReleaseError):
    """The latest release is whole, but older than it should be."""

    exit_code = 4


class TransientError(MnarError):
    """An input or output fault that may be gone in a moment."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or nothing."""
    by_case = {other.casefold(): other for other in known}
    close = get_close_matches(name.casefold(), by_case, n=1)
    return f" Did you mean {by_case[close[0]]!r}?" if close else ""
