"""Shares this machine's cores among the steps that run side by side, and the flow itself."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from flows.engine.helper import Call, Helper

# A smaller table is done before a helper has started. A larger one keeps threads busy in NumPy,
# where they do not wait for each other, and would cost too much memory to copy.
HELPED_CELLS = range(30_000, 8_000_000)


class Cores:
    """One core is the flow's own, and takes a step only while the flow waits."""

    def __init__(self, count: int) -> None:
        self._spare: list[Helper | None] = [None] * (count - 1)  # None is a thread of this process
        self._helpers: list[Helper] = []
        self._lent, self._borrowed = 0, False
        self._changed = threading.Condition()

    def prepare_for(self, cells: int) -> None:
        """Start a process for each spare core, if that suits a table of this size."""
        if cells in HELPED_CELLS:
            self.start_helpers()

    def start_helpers(self) -> None:
        if not self._helpers:
            self._helpers = [Helper() for _ in self._spare]
            self._spare = [*self._helpers]

    def run(self, call: Call) -> Any:
        """On the next core that is free."""
        with self._taken(call.watchdog) as helper:
            return helper.run(call) if helper else call.run()

    @contextmanager
    def _taken(self, watchdog: Callable[[], None]) -> Iterator[Helper | None]:
        """A spare core, or else the flow's own."""
        with self._changed:
            while not (self._spare or (self._lent and not self._borrowed)):
                watchdog()
                self._changed.wait(0.1)
            if is_spare := bool(self._spare):
                helper = self._spare.pop()
            else:
                helper, self._borrowed = None, True
        try:
            yield helper
        finally:
            with self._changed:
                if is_spare:
                    self._spare.append(helper)
                else:
                    self._borrowed = False
                self._changed.notify_all()

    @contextmanager
    def lending(self) -> Iterator[None]:
        """The flow waits, so its own core is free."""
        with self._changed:
            self._lent += 1
            self._changed.notify_all()
        try:
            yield
        finally:
            with self._changed:
                self._lent -= 1

    def stop(self) -> None:
        """End whatever the helpers are doing."""
        for helper in self._helpers:
            helper.stop()

    def close(self) -> None:
        for helper in self._helpers:
            helper.close()
