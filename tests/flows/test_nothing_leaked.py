import os
import subprocess
import time
import warnings
from pathlib import Path

import numpy as np
import pytest

from flows.engine.server import home
from tasks import report
from tasks.ingest import extract
from tasks.quality import outliers
from tasks.release import publish
from tasks.risk import model
from tests.helpers import MNAR, QUICK, backdate, registry, without_server

MARKERS = ["ZQXID", "8675.309", "ZQXTEXT", "ZQXLEVEL", "ZQXNOTE"]


def marked():
    table = registry().assign(
        patient=lambda t: "ZQXID" + t["patient"], note=[f"ZQXNOTE {i}" for i in range(400)]
    )
    table["lactate"] = table["lactate"].map(str, na_action="ignore")
    table.loc[0, ["pulse", "pressure", "lactate", "ward"]] = (
        8675.309,
        8675.309,
        "ZQXTEXT",
        "ZQXLEVEL",
    )
    return table


def blurting(*_, **__):
    warnings.warn(f"odd cell {MARKERS[1]}", stacklevel=1)
    try:
        float(" ".join(MARKERS))
    except ValueError as error:
        raise KeyError(MARKERS[0]) from error


def test_no_marker_reaches_anything_but_parquet(mnar, server, tmp_path, monkeypatch, caplog):
    spec = (
        'id = "patient"\noutcome = "died"\n[columns.pulse]\nrange = [0, 300]\n[columns.pressure]\n'
    )
    spec += '[columns.lactate]\n[columns.ward]\nlevels = ["north", "south", "east"]\n'
    (tmp_path / "spec.toml").write_text(spec + QUICK)
    flags, said = ["--spec", tmp_path / "spec.toml"], []

    def run(table, code, *more):
        table.to_csv(tmp_path / "extract.csv", index=False)
        ran = mnar(more[0], backdate(tmp_path / "extract.csv"), *more[1:])
        assert ran.code == code, ran.text
        said.append(ran.text)

    refresh = ["refresh", "--out", tmp_path / "out", "--force", *flags]
    run(marked(), 0, *refresh)
    run(marked(), 0, "check", *flags)
    run(marked(), 0, "score", "--release", tmp_path / "out", "--to", tmp_path / "scored.parquet")
    run(marked().assign(patient="ZQXID1"), 3, *refresh)
    run(
        marked().assign(died=np.where(np.arange(400) == 3, "ZQXTEXT", marked()["died"])),
        3,
        *refresh,
    )
    for owner, name in (
        (extract, "read_cells"),
        (outliers, "fit_detector"),
        (publish, "write_table"),
        (model, "select_covariates"),
        (report, "headlines"),
        (extract.Extract, "patients"),
    ):
        with monkeypatch.context() as patch:
            patch.setattr(owner, name, blurting)
            run(marked(), 1, *refresh)
            assert "KeyError" in said[-1]

    from prefect.logging.handlers import APILogWorker

    APILogWorker.drain_all()
    time.sleep(6)  # the server writes its events every five seconds
    stored = [*home().glob("*.db*"), home() / "server.log", *(tmp_path / "out").rglob("*.[hj]*")]
    everything = "".join([*said, caplog.text, *(path.read_text("latin-1") for path in stored)])
    assert "".join(path.read_text("latin-1") for path in home().glob("*.db*")).count("KeyError") > 6
    assert [marker for marker in MARKERS if marker in everything] == []


WATCH = """
import os, sys

EVENTS = "connect", "sendto", "bind", "getaddrinfo", "gethostbyname"

def watch(event, arguments):
    if event.startswith("socket.") and event[7:] in EVENTS:
        address = arguments[1] if event.endswith(("connect", "sendto", "bind")) else arguments
        if isinstance(address, tuple):
            host = address[0].decode() if isinstance(address[0], bytes) else address[0]
            with open(os.environ["SOCKET_LOG"], "a") as log:
                print(os.getpid(), host, file=log)
            if host not in ("127.0.0.1", "::1", "localhost"):
                raise PermissionError(host)

sys.addaudithook(watch)
"""


@pytest.mark.slow
def test_a_refresh_connects_to_nothing_but_loopback(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(WATCH)
    registry().to_parquet(tmp_path / "extract.parquet")
    quiet = ("PREFECT", "GX_", "DO_NOT_TRACK", "CI", "PYTEST")  # the product must set these itself
    environment = {k: v for k, v in without_server().items() if not k.startswith(quiet)}
    environment |= {
        "PYTHONPATH": str(tmp_path),
        "SOCKET_LOG": str(tmp_path / "log"),
        "PREFECT_HOME": os.environ["PREFECT_HOME"],
    }
    arguments = [MNAR, "refresh", "extract.parquet", "--out", "out", "--outcome", "died"]
    subprocess.run(arguments, cwd=tmp_path, env=environment, check=True, capture_output=True)
    processes, hosts = zip(
        *(line.split() for line in Path(tmp_path / "log").read_text().splitlines()), strict=True
    )
    assert len(set(processes)) == 2  # the command and its server
    assert set(hosts) <= {"127.0.0.1", "::1", "localhost"}
