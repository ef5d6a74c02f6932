"""Run by test_nothing_lost: refreshes in forked children that SIGKILL themselves at each stage.

Forking saves importing Prefect ten times; it needs a process that has no threads yet.
"""

import os
import shutil
import signal
import sys
from contextlib import contextmanager
from pathlib import Path

import flows
from flows import steps
from flows.engine.progress import watcher
from tasks.release import publish, store
from tests.helpers import assert_whole, latest

extract, out, spec = map(Path, sys.argv[1:])
import great_expectations  # noqa: E402, F401  after the telemetry switches

import tasks.report.performance  # noqa: E402, F401  so that no child imports Matplotlib again

refresh = flows.refresh


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def after_step(title):
    @contextmanager
    def watching(current):
        yield
        if current == title:
            die()

    return lambda: watcher.set(watching)


def instead_of(owner, name):
    return lambda: setattr(owner, name, die)


def while_pruning():
    remove = shutil.rmtree
    store.shutil.rmtree = lambda path, **options: remove(path, **options) if options else die()


def after_the_pointer():
    link = store.Store._link
    store.Store._link = lambda self, release: link(self, release) if release == before else die()


def run(arm=lambda: None):
    if not (pid := os.fork()):
        arm()
        refresh(extract, out, spec, outcome="died", mnar=["pulse"], force=True)
        os._exit(0)
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


# Before there is a draft, with steps under way, and with part of the draft written.
ANALYSIS = [steps.check, steps.fit_risk, steps.draw]
UNCOMMITTED = [
    *(after_step(step.title) for step in ANALYSIS),
    instead_of(publish, "file_hash"),
    instead_of(store.Store, "_move"),
    instead_of(store.Store, "point_to"),
]

assert run() == 0
for arm in [*UNCOMMITTED, after_the_pointer, while_pruning]:
    before = latest(out)
    assert run(arm) == -signal.SIGKILL
    assert (latest(out) == before) == (arm in UNCOMMITTED)
    assert store.Store(out).releases()[-1] == latest(out)
    for release in (out / "releases").iterdir():
        assert_whole(release)
assert run() == 0
assert (out / "latest").resolve() == latest(out)
assert sorted(path.name for path in out.iterdir()) == [".lock", "latest", "latest.json", "releases"]
print("survived")
