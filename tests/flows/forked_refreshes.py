"""Run by test_nothing_lost: refreshes in forked children, which are killed or run at once.

Forking saves importing everything for each one; it needs a process that has no threads yet.
"""

import os
import shutil
import signal
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from flows.engine.progress import watcher
from tasks.release import store
from tests.direct import run
from tests.helpers import assert_whole, latest
from tests.stages import HASHING_THE_DRAFT, STEPS_OF_A_DRAFT, only_analysis

PUBLISHED, NOTHING_NEW = 0, 7
extract, out, spec = map(Path, sys.argv[1:])


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def after_step(title):
    @contextmanager
    def watching(current):
        yield
        if current == title:
            die()

    return lambda: watcher.set(watching)


def instead_of(target):
    return lambda: pytest.MonkeyPatch().setattr(target, die)


def while_pruning():
    remove = shutil.rmtree
    store.shutil.rmtree = lambda path, **options: remove(path, **options) if options else die()


def after_the_pointer():
    link, before = store.Store._link, latest(out)
    store.Store._link = lambda self, release: link(self, release) if release == before else die()


def start(arm=lambda: None, **options):
    if not (pid := os.fork()):
        arm()
        published = run("refresh", extract, out, spec, outcome="died", **options).published
        os._exit(PUBLISHED if published else NOTHING_NEW)
    return pid


def exit_code(pid):
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


UNCOMMITTED = [
    *map(after_step, STEPS_OF_A_DRAFT),
    instead_of(HASHING_THE_DRAFT),
    instead_of("tasks.release.store.Store._move"),
    instead_of("tasks.release.store.Store.point_to"),
]


def two_at_once():
    both = [start(), start()]
    assert sorted(map(exit_code, both)) == [PUBLISHED, NOTHING_NEW]
    assert [release.name[:4] for release in store.Store(out).releases()] == ["0001", "0002"]
    assert_whole(latest(out))


def killed_at_each_stage():
    for arm in [*UNCOMMITTED, after_the_pointer, while_pruning]:
        before = latest(out)
        assert exit_code(start(arm, mnar=["pulse"], force=True)) == -signal.SIGKILL
        assert (latest(out) == before) == (arm in UNCOMMITTED)
        assert store.Store(out).releases()[-1] == latest(out)
        for release in (out / "releases").iterdir():
            assert_whole(release)
    assert exit_code(start(force=True)) == PUBLISHED
    assert (out / "latest").resolve() == latest(out)
    assert sorted(path.name for path in out.iterdir()) == [
        ".lock",
        "latest",
        "latest.json",
        "releases",
    ]


with only_analysis():
    import flows.refreshing  # noqa: F401  or each child would

    two_at_once()
    print("took turns", flush=True)
    killed_at_each_stage()
    print("survived")
