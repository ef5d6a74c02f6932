"""Proxies, profiles, other people's servers, typed paths, and file systems that do less."""

import asyncio
import base64
import errno
import gc
import os
import signal
import sqlite3
import stat
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path
from urllib.request import getproxies

import httpx
import pytest
from hypothesis import given
from hypothesis import strategies as st

import flows
from expectations.errors import MnarError, TransientError, UsageError
from flows.cli import commands
from flows.engine import homes, paths, proxy, report_links, step
from flows.engine.deadline import time_limit
from flows.engine.redaction import without_values
from mnar_kernels.interruption import checkpoint
from tasks.ingest import readers
from tests.helpers import (
    QUICK,
    assert_whole,
    latest,
    refreshed_on_server,
    registry,
    without_server,
)
from tests.listener import listening
from tests.stages import analysed, only_analysis

CALL = """
import flows
from expectations.errors import ExtractError
try:
    flows.refresh("absent.csv", "out")
except ExtractError as error:
    print(error)
"""


def test_neither_a_proxy_nor_a_profile_takes_a_flow_from_its_private_server(server, tmp_path):
    with listening() as a_proxy, listening() as profiled:
        profile = f'active = "work"\n[profiles.work]\nPREFECT_API_URL = "{profiled.origin}/api"'
        (tmp_path / "profiles.toml").write_text(profile)
        environment = without_server(
            PREFECT_PROFILES_PATH=str(tmp_path / "profiles.toml"),
            http_proxy=a_proxy.origin,
            all_proxy=f"socks5://{a_proxy.host}",
            no_proxy="localhost",
        )
        ran = subprocess.run(
            [sys.executable, "-c", CALL], cwd=tmp_path, env=environment, capture_output=True
        )
    assert b"absent.csv" in ran.stdout, ran.stderr
    assert (a_proxy.requests, profiled.requests) == ([], [])
    assert b"Traceback" not in ran.stderr


@pytest.fixture
def no_proxies(monkeypatch):
    kept = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    monkeypatch.setattr(os, "environ", kept)
    return kept


def test_other_hosts_keep_their_proxy_and_their_exemption(no_proxies, monkeypatch):
    proxy.spare_loopback()
    assert getproxies() == {}
    from_the_system = {"https": "http://proxy.test:80", "no": "pacs.test"}
    monkeypatch.setattr(proxy, "getproxies", from_the_system.copy)
    proxy.spare_loopback()
    assert getproxies() == from_the_system | {"no": "pacs.test,127.0.0.1,localhost,::1"}


@pytest.mark.parametrize("password", [None, "wrong:password"])
def test_missing_credentials_are_named(server, tmp_path, password):
    from prefect.settings import PREFECT_API_AUTH_STRING, temporary_settings

    with (
        temporary_settings({PREFECT_API_AUTH_STRING: password or ""}),
        pytest.raises(MnarError, match="PREFECT_API_AUTH_STRING"),
    ):
        flows.refresh("x.csv", tmp_path)


def test_a_database_from_a_newer_prefect_is_left_alone(server, tmp_path):
    assert homes.usable(server.home) == (server.home, "")
    with closing(sqlite3.connect(tmp_path / "prefect.db")) as database:
        database.execute("create table alembic_version as select 'f0f0f0f0f0f0' as version_num")
    other, remark = homes.usable(tmp_path)
    assert (other.parent, str(other) in remark) == (tmp_path, True)
    (tmp_path / "prefect.db").write_text(
        "no database at all, but long enough to be read as one" * 9
    )
    with pytest.raises(MnarError, match=r"prefect\.db"):
        homes.usable(tmp_path)


def test_each_output_folder_is_served_from_the_same_home_each_time(tmp_path, monkeypatch):
    monkeypatch.setenv("PREFECT_HOME", str(tmp_path / "home"))
    found = []
    for name in "abba":
        with homes.home_for_serving(tmp_path / name) as home:
            found.append(home)
    assert found[0] == found[3] == tmp_path / "home" != found[1] == found[2]


def test_a_report_needs_the_servers_password(tmp_path, monkeypatch):
    monkeypatch.setenv("PREFECT_HOME", str(tmp_path))
    monkeypatch.setenv(report_links.ORIGIN, "http://127.0.0.1")
    (tmp_path / "report.html").write_text("findings")
    link = report_links.link_to(tmp_path / "report.html", "a" * 36)

    async def status(password):
        transport = httpx.ASGITransport(report_links.with_reports(None, "name:right"))
        header = {"Authorization": b"Basic " + base64.b64encode(password)}
        async with httpx.AsyncClient(transport=transport) as client:
            return (await client.get(link, headers=header)).status_code

    assert [asyncio.run(status(p)) for p in (b"", b"name:wrong", b"name:right")] == [401, 401, 200]


@given(st.sampled_from(["", '"', "'"]), st.text(" \t", max_size=2), st.text(" \r\n", max_size=3))
def test_a_pasted_path_is_the_path(quote, before, after):
    typed = f"{before}{quote}/srv/the registry/out{quote}{after}"
    assert paths.checked("out", typed, deployed=True) == "/srv/the registry/out"


def test_paths_that_cannot_be_meant(tmp_path, monkeypatch):
    for typed in ("/srv/a\n/srv/b", " \n"):
        with pytest.raises(UsageError):
            paths.checked("out", typed, deployed=False)
    monkeypatch.chdir(tmp_path)
    assert paths.checked("out", "out", deployed=True) == "out"  # a worker's chosen folder
    with tempfile.TemporaryDirectory() as scratch:
        monkeypatch.chdir(scratch)
        assert paths.checked("out", "out", deployed=False) == "out"
        with pytest.raises(UsageError, match="full path"):
            paths.checked("out", "out", deployed=True)
        monkeypatch.chdir(tmp_path)


def test_a_pattern_is_not_expanded_for_windows(mnar, tmp_path, monkeypatch):
    from flows.cli import serving

    calls, options, app = [], {}, commands.app
    monkeypatch.setattr(serving, "serve", lambda *arguments: calls.append(arguments))
    monkeypatch.setattr(
        commands, "app", lambda *a, **given: options.update(given) or app(*a, **given)
    )
    assert mnar("serve", "--extract", "*.csv", "--out", "out\r").code == 0
    assert (calls[0][:2], options["windows_expand_args"]) == ((Path("*.csv"), Path("out")), False)


def test_a_missing_argument_is_wrong_usage(mnar):
    assert [mnar(*words).code for words in (["check"], ["status"], ["draws", "x"])] == [2, 2, 2]


def test_a_file_that_windows_finds_in_use_may_be_free_in_a_moment():
    error = PermissionError(errno.EACCES, "in use")
    assert not isinstance(without_values("It", error), TransientError)
    error.winerror = 32
    assert isinstance(without_values("It", error), TransientError)


@pytest.mark.parametrize("code", [errno.EINVAL, errno.EACCES])
def test_a_share_that_cannot_sync_a_folder(tmp_path, monkeypatch, code):
    def files_only(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", files_only)
    assert_whole(analysed(tmp_path, registry(), QUICK))


def test_hashing_and_each_part_of_the_commit_are_retried(server, tmp_path, monkeypatch):
    faults = []

    def once(owner, name, when):
        real, left = getattr(owner, name), [1]

        def flaky(*arguments):
            if when(str(arguments[-1])) and left and left.pop():
                faults.append(name)
                raise OSError(errno.EIO, "I/O error")
            return real(*arguments)

        monkeypatch.setattr(owner, name, flaky)

    monkeypatch.setattr(step, "RETRY_SECONDS", [0.01] * 3)
    once(readers, "file_hash", lambda path: True)
    once(os, "rename", lambda path: "releases" in path)
    once(os, "replace", lambda path: path.endswith("latest.json"))
    with only_analysis():
        release = refreshed_on_server(tmp_path, registry(), QUICK)
    assert faults == ["file_hash", "rename", "replace"]
    assert [release] == [latest(tmp_path / "out")] == list((tmp_path / "out/releases").iterdir())
    assert_whole(release)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_an_interrupt_that_lands_in_a_finaliser_still_ends_the_run():
    class Doomed:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    def work():
        with time_limit(None):
            Doomed()
            gc.collect(0)
            checkpoint()

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            work()
    finally:
        signal.signal(signal.SIGINT, before)
