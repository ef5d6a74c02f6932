"""Ends a run's steps within moments, when its time is up or it is interrupted."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType

from expectations.errors import MnarError
from mnar_kernels.interruption import watchdog


@dataclass
class Deadline:
    """A watchdog for the kernels' checkpoints. A worker gets a copy with each call."""

    minutes: float | None
    started: float
    ended: bool = False

    @property
    def seconds_left(self) -> float | None:
        return self.minutes and max(self.started + 60 * self.minutes - time.time(), 0.0)

    @property
    def is_over(self) -> bool:
        return self.ended or self.has_passed()

    def has_passed(self, by_seconds: float = 0.0) -> bool:
        return bool(self.minutes and time.time() >= self.started + 60 * self.minutes + by_seconds)

    def __call__(self) -> None:
        if self.ended:
            raise MnarError("The run was stopped. Nothing published was changed.")
        if self.has_passed():
            raise self.passed()

    def passed(self) -> MnarError:
        return MnarError(
            f"The run was stopped after max_minutes = {self.minutes:g}. Nothing published was"
            " changed. Raise max_minutes under [refresh], or model fewer columns."
        )


@contextmanager
def time_limit(minutes: float | None) -> Iterator[Deadline]:
    """The clock starts now."""
    deadline = Deadline(minutes, time.time())
    with watched_by(deadline), _noting_interrupts(deadline):
        yield deadline


@contextmanager
def _noting_interrupts(deadline: Deadline) -> Iterator[None]:
    """Python drops an interrupt that lands in a finaliser, so the checkpoints hear of it too."""
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not usual or threading.current_thread() is not threading.main_thread():
        yield
        return
    interrupts = []

    def interrupt(number: int, _: FrameType | None) -> None:
        interrupts.append(number)
        deadline.ended = True
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    except MnarError:
        if interrupts:
            raise KeyboardInterrupt from None
        raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def watched_by(check: Callable[[], None]) -> Iterator[None]:
    token = watchdog.set(check)
    try:
        yield
    finally:
        watchdog.reset(token)


def current_deadline() -> Deadline:
    """That of the `time_limit` round the caller, or else one that never passes."""
    deadline = watchdog.get()
    return deadline if isinstance(deadline, Deadline) else Deadline(None, time.time())
