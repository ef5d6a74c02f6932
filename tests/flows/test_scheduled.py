"""What matters when nobody is watching: new extracts, old ones, late ones and broken ones."""

import errno
import threading
import time

import pytest

from expectations.errors import AbsentExtractError, ExtractError
from tasks.ingest import arrival, readers
from tests.direct import run
from tests.helpers import (
    QUICK,
    assert_whole,
    backdate,
    latest,
    manifest,
    refreshed,
    refreshed_on_server,
    registry,
)
from tests.stages import OPENING, only_analysis


@pytest.fixture(autouse=True)
def lean_refreshes():
    with only_analysis():
        yield


@pytest.mark.slow
def test_the_same_extract_publishes_nothing_and_keeps_a_rollback(mnar, tmp_path):
    out = tmp_path / "out"
    first, second = (refreshed(tmp_path, registry(seed), QUICK) for seed in (0, 1))
    again = [
        "refresh",
        tmp_path / "extract.parquet",
        "--out",
        out,
        "--spec",
        tmp_path / "spec.toml",
    ]
    ran = mnar(*again)
    assert (ran.code, latest(out)) == (0, second)
    assert all(name in ran.text for name in (second.name, "--force"))
    assert mnar("rollback", out, first.name).code == 0
    assert (mnar(*again).code, latest(out), (out / "latest").resolve()) == (0, first, first)
    lines = mnar("releases", out).text.splitlines()
    assert [(line.split()[0], "latest" in line) for line in lines[1:]] == [
        (first.name, True),
        (second.name, False),
    ]
    assert mnar(*again, "--force").code == 0
    assert latest(out).name.startswith("0003")
    assert mnar(*again, "--outcome", "died").code == 0
    assert latest(out).name.startswith("0004")
    assert (mnar("rollback", out, "9").code, mnar("releases", tmp_path / "nowhere").code) == (2, 2)
    (second / "cells.parquet").write_bytes(b"")
    ran = mnar("rollback", out, "2")
    assert (ran.code, "cells.parquet" in ran.text) == (1, True)
    assert latest(out).name.startswith("0004")


def test_a_pattern_means_the_newest_finished_match(tmp_path):
    for name, age in (("b.csv", 300), ("a.csv", 200), ("c.csv.part", 100)):
        registry(n=age).to_csv(tmp_path / name, index=False)
        backdate(tmp_path / name, age)
    release = run("refresh", f"{tmp_path}/*.csv*", tmp_path / "out").release
    assert manifest(release)["input_name"] == "a.csv"
    with pytest.raises(AbsentExtractError, match=r"\*\.sav"):
        run("refresh", f"{tmp_path}/*.sav", tmp_path / "out")


@pytest.mark.slow
@pytest.mark.parametrize("held_open", [True, False])
def test_a_file_that_is_still_being_copied_is_not_half_read(tmp_path, held_open):
    lines, path = registry().to_csv(index=False).splitlines(keepends=True), tmp_path / "extract.csv"
    path.write_text("".join(lines[:100]))

    def stall_then_finish(file):
        time.sleep(3.5)  # longer than a file takes to settle
        with file:
            file.write("".join(lines[100:]))

    def trickle():
        for start in range(100, len(lines), 50):
            time.sleep(0.5)
            with path.open("a") as file:
                file.write("".join(lines[start : start + 50]))

    copier = (
        threading.Thread(target=stall_then_finish, args=[path.open("a")])
        if held_open
        else threading.Thread(target=trickle)
    )
    copier.start()
    release = run("refresh", path, tmp_path / "out").release
    copier.join()
    assert manifest(release)["metrics"]["rows"] == 400


def test_a_copy_that_never_ends_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(arrival, "MIN_PATIENCE_SECONDS", 0.3)
    with (
        (tmp_path / "extract.csv").open("w"),
        pytest.raises(ExtractError, match="written"),
    ):
        arrival.await_extract(tmp_path / "extract.csv", 0)


@pytest.mark.parametrize(
    ("fault", "attempts"), [(OSError(errno.EIO, "I/O error"), 2), (ExtractError("bad"), 1)]
)
def test_a_passing_fault_is_retried_and_bad_data_is_not(
    server, tmp_path, monkeypatch, fault, attempts
):
    calls, real_open = [], readers.open_extract

    def flaky(*arguments):
        calls.append(1)
        if len(calls) == 1:
            raise fault
        return real_open(*arguments)

    monkeypatch.setattr(OPENING, flaky)
    if attempts == 1:
        with pytest.raises(ExtractError):
            refreshed_on_server(tmp_path, registry(), QUICK)
    else:
        assert_whole(refreshed_on_server(tmp_path, registry(), QUICK))
    assert len(calls) == attempts


@pytest.mark.slow
def test_retention_spares_the_release_that_readers_were_using(mnar, tmp_path):
    spec, out = QUICK + "[refresh]\nkeep = 2", tmp_path / "out"

    def numbers():
        return sorted(int(folder.name[:4]) for folder in (out / "releases").iterdir())

    for seed in range(3):
        refreshed(tmp_path, registry(seed), spec)
    assert numbers() == [2, 3]
    mnar("rollback", out, "2")
    assert_whole(refreshed(tmp_path, registry(3), spec))
    assert numbers() == [2, 3, 4]
