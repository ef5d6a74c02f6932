import time
import warnings
from contextlib import nullcontext
from uuid import uuid4

import numpy as np

from flows.engine.server import home
from tests.helpers import QUICK, backdate, registry
from tests.stages import WITHIN, only_analysis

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


def database():
    return "".join(path.read_text("latin-1") for path in home().glob("*.db*"))


def wait_until_recorded():
    """The server writes events in their order, so it has them all once it has a last one."""
    from prefect.events import emit_event
    from prefect.logging.handlers import APILogWorker

    APILogWorker.drain_all()
    emit_event(last := f"mnar.test.{uuid4().hex}", {"prefect.resource.id": "mnar.test"})
    deadline = time.monotonic() + 60
    while last not in database():
        assert time.monotonic() < deadline
        time.sleep(0.3)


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
    for stage, target in WITHIN.items():
        with (
            nullcontext() if stage == "report" else only_analysis(),
            monkeypatch.context() as patch,
        ):
            patch.setattr(target, blurting)
            run(marked(), 1, *refresh)
            assert "KeyError" in said[-1]

    wait_until_recorded()
    stored = [*home().glob("*.db*"), home() / "server.log", *(tmp_path / "out").rglob("*.[hj]*")]
    everything = "".join([*said, caplog.text, *(path.read_text("latin-1") for path in stored)])
    assert database().count("KeyError") > 6
    assert [marker for marker in MARKERS if marker in everything] == []


def test_a_refresh_connects_to_nothing_but_loopback(demo_run):
    folder, code, *_ = demo_run
    uses = [line.split() for line in (folder / "sockets.log").read_text().splitlines()]
    assert code == 0
    assert len({process for process, _ in uses}) == 2  # the command and its server
    assert {host for _, host in uses} <= {"127.0.0.1", "::1", "localhost"}
