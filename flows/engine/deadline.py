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
    """A watchdog for the kernels' checkpoints. A Dask worker gets a copy with its step."""

    minutes: float | None
    started: float
    ended: bool = False

    @property
    def seconds_left(self) -> float | None:
        return self.minutes and max(self.started + 60 * self.minutes - time.time(), 0.0)

    def __call__(self) -> None:
        if self.ended:
            raise MnarError("The run was stopped. Nothing published was changed.")
        if self.seconds_left == 0:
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


def stop_steps() -> None:
    """Make the steps that are still running in other threads end at their next checkpoint."""
    if isinstance(deadline := watchdog.get(), Deadline):
        deadline.ended = True
