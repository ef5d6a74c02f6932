"""Whatever happens, the latest release is whole and the next run needs no clean-up by hand."""

import errno
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

from benchmarks.shared import ROOT
from expectations.errors import MnarError
from tasks import files
from tasks.release import store
from tests.direct import run
from tests.helpers import (
    MNAR,
    QUICK,
    assert_gone,
    assert_whole,
    latest,
    refreshed,
    registry,
    without_server,
)
from tests.stages import STEPS_OF_A_DRAFT, analysed


@pytest.fixture(scope="module")
def forked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("forked")
    analysed(folder, registry(n=150), QUICK + "[refresh]\nkeep = 2")
    arguments = [folder / name for name in ("extract.parquet", "out", "spec.toml")]
    return subprocess.run(
        [sys.executable, "-m", "tests.flows.forked_refreshes", *arguments],
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=400,
    )


@pytest.mark.slow
def test_two_refreshes_at_once_take_turns(forked):
    assert forked.stdout.startswith("took turns\n"), forked.stderr


@pytest.mark.slow
def test_sigkill_at_each_stage(forked):
    assert forked.stdout.endswith("survived\n"), forked.stderr


@pytest.mark.slow
def test_sigkill_orphans_no_server_and_no_worker(tmp_path):
    first = analysed(tmp_path, registry(), QUICK)
    flags = "--out", "out", "--spec", "spec.toml", "--force", "--dask", "local"
    with subprocess.Popen(
        [MNAR, "refresh", "extract.parquet", *flags],
        cwd=tmp_path,
        env=without_server(),
        stdout=subprocess.PIPE,
        text=True,
    ) as command:
        next(line for line in command.stdout if STEPS_OF_A_DRAFT[0] in line)
        children = psutil.Process(command.pid).children(recursive=True)
        command.kill()
    assert len(children) >= 2
    assert_gone(children)
    assert latest(tmp_path / "out") == first
    assert_whole(analysed(tmp_path, registry(1), QUICK))


@pytest.mark.slow
@pytest.mark.skipif(
    not Path("/dev/full").exists(), reason="only Linux has a device that is always full"
)
@pytest.mark.parametrize("name", ["cells.parquet", "model.json"])
def test_a_full_disk(tmp_path, monkeypatch, name):
    first, draft = analysed(tmp_path, registry(), QUICK), store.Draft

    def on_a_full_disk(*fields):
        made = draft(*fields)
        (made.folder / name).symlink_to("/dev/full")
        return made

    with monkeypatch.context() as patch:
        patch.setattr(store, "Draft", on_a_full_disk)
        with pytest.raises(MnarError, match=os.strerror(errno.ENOSPC)):
            analysed(tmp_path, registry(1), QUICK)
    assert latest(tmp_path / "out") == first
    assert not (tmp_path / "out/.draft").exists()
    assert_whole(analysed(tmp_path, registry(1), QUICK))


def test_an_unwritable_folder():
    with tempfile.TemporaryDirectory() as name:
        folder, root = Path(name), os.geteuid() == 0
        folder.chmod(0o755)
        first = analysed(folder, registry(), QUICK)
        (folder / "out").chmod(0o555)
        os.seteuid(65534 if root else os.geteuid())  # root may write anywhere
        try:
            with pytest.raises(PermissionError), store.Store(folder / "out").locked():
                store.Store(folder / "out").draft()
        finally:
            os.seteuid(os.getuid())
        (folder / "out").chmod(0o755)
        with pytest.raises(MnarError, match=os.strerror(errno.ENOTDIR)):
            run("refresh", folder / "extract.parquet", folder / "spec.toml" / "out")
        assert latest(folder / "out") == first
        assert_whole(analysed(folder, registry(1), QUICK))


def test_everything_is_synced_before_the_commit(tmp_path, monkeypatch):
    synced, fsync, point_to = set(), os.fsync, store.Store.point_to

    def checked(self, release):
        needed = [*release.rglob("*"), release, release.parent, self.root]
        assert {path.stat().st_ino for path in needed} <= synced
        synced.clear()
        point_to(self, release)
        assert {path.stat().st_ino for path in (self.root / "latest.json", self.root)} <= synced

    monkeypatch.setattr(files.os, "fsync", lambda fd: synced.add(os.fstat(fd).st_ino) or fsync(fd))
    monkeypatch.setattr(store.Store, "point_to", checked)
    assert_whole(refreshed(tmp_path, registry(), QUICK))
