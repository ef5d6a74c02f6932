"""What the commands print. Names from an extract are shown as text, never read as markup."""

import io
import sys
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich.console import Console
from rich.table import Table
from rich.text import Text

from flows.engine.redaction import printable

MAX_WARNINGS = 8

out = Console(soft_wrap=True, highlight=False)
err = Console(soft_wrap=True, highlight=False, stderr=True)


def replace_what_cannot_be_shown() -> None:
    """Print ? for a character that the terminal's encoding lacks, and do not fail."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")


def plain(text: object, style: str = "") -> Text:
    return Text(printable(text), style)


def say(text: object = "", style: str = "") -> None:
    out.print(plain(text, style))


def fail(text: object) -> None:
    err.print(plain("Error: ", "bold red") + plain(text))


def summary(headlines: Sequence[str], warnings: Sequence[str], last: str) -> None:
    say("\n".join(["", *headlines]))
    for warning in _some_of_each_kind(warnings):
        out.print(plain("Warning: ", "yellow") + plain(warning))
    if (more := len(warnings) - MAX_WARNINGS) > 0:
        say(f"{more} more warning{'s are' if more > 1 else ' is'} not shown here.", "yellow")
    say(f"\n{last}", "bold")


def _some_of_each_kind(warnings: Sequence[str]) -> list[str]:
    """In the given order. Twenty warnings of one kind must not hide the only one of another."""
    seen, turns = Counter[str](), []
    for warning in warnings:
        kind = getattr(warning, "kind", "")
        turns.append(seen[kind])
        seen[kind] += 1
    chosen = sorted(range(len(warnings)), key=turns.__getitem__)[:MAX_WARNINGS]
    return [warnings[k] for k in sorted(chosen)]


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    grid = Table(box=None, pad_edge=False)
    for title in header:
        grid.add_column(title, overflow="fold")
    for row in rows:
        grid.add_row(*map(plain, row))
    # A pipe has no width to fit.
    Console(width=None if out.is_terminal else 200, highlight=False).print(grid)


@contextmanager
def step(title: str) -> Iterator[None]:
    started = time.monotonic()
    with out.status(plain(title), spinner="line" if out.options.ascii_only else "dots"):
        yield
    out.print(plain(f"  {title:<34}") + plain(f"{time.monotonic() - started:5.1f} s", "dim"))
