"""`latest` is right or absent, `open_release` finds the release, and `mnar status` judges it."""

import errno
import json
import os
import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from expectations.errors import ExtractError, ReleaseError, UsageError
from tasks.release import open_release
from tasks.release.releases import roll_back
from tests.helpers import QUICK, latest, manifest, read, refreshed, registry
from tests.stages import analysed


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    folder = tmp_path_factory.mktemp("published")
    for seed in (0, 1):
        analysed(folder, registry(seed), QUICK, outcome="died")
    return folder / "out"


@pytest.fixture
def out(published, tmp_path):
    return shutil.copytree(published, tmp_path / "out", symlinks=True)


def refuse(*_, **__):
    raise OSError(errno.EPERM, "Operation not permitted")


@pytest.mark.parametrize("links", [True, False])
@pytest.mark.parametrize("was", ["a link", "a copy", "a file", "a copy with notes"])
def test_latest_is_right_or_absent(out, monkeypatch, was, links):
    link, newest = out / "latest", latest(out)
    if was != "a link":
        link.unlink()
        link.write_text("releases/x") if was == "a file" else shutil.copytree(newest, link)
    if was == "a copy with notes":
        (link / "notes.txt").write_text("mine")
    if not links:
        monkeypatch.setattr(Path, "symlink_to", refuse)
    first = roll_back(out, "1")
    assert link.resolve() == first if links else not os.path.lexists(link)
    kept = [path.read_text() for path in out.glob("set-aside-*/notes.txt")]
    assert len(list(out.glob("set-aside-*"))) == len(kept) == (was == "a copy with notes")


def test_a_link_that_cannot_be_replaced_is_removed(out, monkeypatch):
    replace = os.replace
    monkeypatch.setattr(
        os, "replace", lambda a, b: refuse() if b.name == "latest" else replace(a, b)
    )
    assert roll_back(out, "1") == latest(out)
    assert sorted(path.name for path in out.iterdir()) == [".lock", "latest.json", "releases"]


def test_nothing_moves_on_while_a_copy_cannot_be_removed(out, monkeypatch):
    newest = latest(out)
    (out / "latest").unlink()
    shutil.copytree(newest, out / "latest")
    monkeypatch.setattr(os, "rename", refuse)
    with pytest.raises(PermissionError):
        roll_back(out, "1")
    assert latest(out) == newest


def test_open_release_needs_no_link_and_stays_with_its_release(out):
    (out / "latest").unlink()
    release, newest = open_release(str(out)), latest(out)
    roll_back(out, "1")
    assert (release.folder, release.report.is_file()) == (newest, True)
    assert release.table("imputed").equals(read(newest, "imputed"))
    assert release.table("coefficients")["column"].isna().tolist()[:2] == [True, False]
    assert open_release(newest).manifest == manifest(newest)
    with pytest.raises(UsageError, match=r"coeficients.*coefficients"):
        release.table("coeficients")
    (newest / "cells.parquet").write_bytes(b"")
    with pytest.raises(ReleaseError):
        release.table("cells")


def test_status_tells_each_case_apart(mnar, out, tmp_path):
    def status(*flags):
        ran = mnar("status", out, *flags)
        return ran.code, ran.text

    newest = latest(out)
    assert status()[0] == 0
    assert newest.name in status()[1]
    with pytest.raises(ExtractError):
        refreshed(tmp_path, registry().assign(died=0), QUICK, outcome="died")
    created = (datetime.now(UTC) - timedelta(hours=50, minutes=5)).isoformat()
    (newest / "manifest.json").write_text(json.dumps(manifest(newest) | {"created": created}))
    assert (status()[0], status("--max-age", 51)[0]) == (4, 0)
    assert all(words in status()[1] for words in ("50 hours", str(out / "rejected")))
    (out / "latest").unlink()
    (out / "latest").symlink_to(min((out / "releases").iterdir()))
    assert status("--max-age", 51)[0] == 1
    (out / "latest").unlink()
    (newest / "draws/mnar_draw=0/part-0.parquet").unlink()
    assert (status()[0], "part-0.parquet" in status()[1]) == (1, True)
    assert mnar("status", tmp_path / "nowhere").code == 2
    assert not (tmp_path / "nowhere").exists()
