"""Whatever happens, the latest release is whole and the next run needs no clean-up by hand."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

import flows
from benchmarks.shared import ROOT
from expectations.errors import MnarError
from tasks import files
from tasks.release import store
from tests.helpers import (
    MNAR,
    QUICK,
    assert_gone,
    assert_whole,
    latest,
    refreshed_on_server,
    registry,
    without_server,
)

pytestmark = pytest.mark.usefixtures("server")


def command(folder, *more):
    return [
        MNAR,
        "refresh",
        folder / "extract.parquet",
        "--out",
        folder / "out",
        "--spec",
        folder / "spec.toml",
        *more,
    ]


def test_sigkill_at_each_stage(tmp_path):
    refreshed_on_server(tmp_path, registry(), QUICK + "[refresh]\nkeep = 2")
    arguments = [tmp_path / name for name in ("extract.parquet", "out", "spec.toml")]
    ran = subprocess.run(
        [sys.executable, "-m", "tests.flows.kill_at_each_stage", *arguments],
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert ran.stdout == "survived\n", ran.stderr


def test_sigkill_orphans_no_server_and_no_worker(tmp_path):
    first = refreshed_on_server(tmp_path, registry(), QUICK)
    arguments = command(tmp_path, "--force", "--dask", "local")
    with subprocess.Popen(
        arguments, env=without_server(), stdout=subprocess.PIPE, text=True
    ) as run:
        next(line for line in run.stdout if "Check its quality" in line)
        children = psutil.Process(run.pid).children(recursive=True)
        run.kill()
    assert len(children) >= 2
    assert_gone(children)
    assert latest(tmp_path / "out") == first
    assert_whole(refreshed_on_server(tmp_path, registry(1), QUICK))


@pytest.mark.skipif(
    not Path("/dev/full").exists(), reason="only Linux has a device that is always full"
)
@pytest.mark.parametrize("name", ["cells.parquet", "model.json"])
def test_a_full_disk(tmp_path, monkeypatch, name):
    first, draft = refreshed_on_server(tmp_path, registry(), QUICK), store.Store.draft

    def on_a_full_disk(self):
        made = draft(self)
        (made.folder / name).symlink_to("/dev/full")
        return made

    with monkeypatch.context() as patch, pytest.raises(MnarError, match="No space left"):
        patch.setattr(store.Store, "draft", on_a_full_disk) or refreshed_on_server(
            tmp_path, registry(1), QUICK
        )
    assert latest(tmp_path / "out") == first
    assert not (tmp_path / "out/.draft").exists()
    assert_whole(refreshed_on_server(tmp_path, registry(1), QUICK))


def test_an_unwritable_folder():
    with tempfile.TemporaryDirectory() as name:
        folder, root = Path(name), os.geteuid() == 0
        folder.chmod(0o755)
        first = refreshed_on_server(folder, registry(), QUICK)
        (folder / "out").chmod(0o555)
        os.seteuid(65534 if root else os.geteuid())  # root may write anywhere
        try:
            with pytest.raises(PermissionError), store.Store(folder / "out").locked():
                store.Store(folder / "out").draft()
        finally:
            os.seteuid(os.getuid())
        (folder / "out").chmod(0o755)
        with pytest.raises(MnarError, match="Not a directory"):
            flows.refresh(folder / "extract.parquet", folder / "spec.toml" / "out")
        assert latest(folder / "out") == first
        assert_whole(refreshed_on_server(folder, registry(1), QUICK))


def test_two_refreshes_at_once_take_turns(tmp_path):
    refreshed_on_server(tmp_path, registry(), QUICK)
    both = [command(tmp_path, "--outcome", "died")] * 2
    runs = [
        subprocess.Popen(c, env=without_server(), stdout=subprocess.PIPE, text=True) for c in both
    ]
    said = [run.communicate(timeout=200)[0] for run in runs]
    assert [run.returncode for run in runs] == [0, 0]
    assert sorted("Nothing new" in text for text in said) == [False, True]
    assert len(store.Store(tmp_path / "out").releases()) == 2
    assert_whole(latest(tmp_path / "out"))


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
    assert_whole(refreshed_on_server(tmp_path, registry(), QUICK))
