"""Notifications reach the address, say what happened, and hold no secret or patient's value."""

import errno
import json
import logging
import os
import re

import pytest

from expectations.errors import ExtractError, MnarError, SpecError
from expectations.spec_file import load_spec
from expectations.suite import GateError
from flows import notifying
from flows.engine import delivery
from tests.direct import run
from tests.flows.test_nothing_leaked import MARKERS, blurting, marked
from tests.helpers import (
    QUICK,
    assert_whole,
    backdate,
    manifest,
    read,
    refreshed,
    registry,
    warned,
)
from tests.listener import listening
from tests.stages import WITHIN, analysed, gated, without_report

SECRET = "s3cr3t-t0ken"
SPEC = f"""name = "ward"\nid = "patient"\noutcome = "died"
[columns.age]\n[columns.pulse]\nrange = [0, 300]\n[columns.lactate]\n{QUICK}[notify]\n"""


@pytest.fixture
def inbox():
    with listening() as heard:
        heard.spec = f'{SPEC}url = "{heard.origin}/hook?key={SECRET}"\n'
        yield heard


@pytest.mark.slow
def test_only_new_warnings_are_sent_and_the_secret_is_stored_nowhere(inbox, tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "httpx")
    gated(tmp_path, registry(), inbox.spec)
    assert inbox.bodies == []
    release = refreshed(tmp_path, marked(), inbox.spec)
    (notification,) = inbox.bodies
    assert inbox.requests == [f"/hook?key={SECRET}"]
    assert notification["event"] == "warnings"
    assert all(name in notification["title"] for name in ("ward", release.name))
    assert all(word in notification["body"] for word in ("pulse", "lactate", str(release)))
    assert [marker for marker in MARKERS if marker in json.dumps(notification)] == []
    gated(tmp_path, marked(), inbox.spec, force=True)
    assert len(inbox.bodies) == 1
    stored = [path.read_bytes() for path in (tmp_path / "out").rglob("*") if path.is_file()]
    assert not any(inbox.host.encode() in content for content in stored)
    assert SECRET not in caplog.text + repr(load_spec(tmp_path / "spec.toml"))
    # A new address is no new spec.
    assert gated(tmp_path, marked(), f'{SPEC}url = "other"\n').name.startswith("0003")


def test_a_refusal_names_its_checks_and_its_report(inbox, tmp_path):
    with pytest.raises(ExtractError):
        refreshed(tmp_path, marked().assign(patient="ZQXID1"), inbox.spec)
    (notification,) = inbox.bodies
    assert (notification["event"], "ward" in notification["title"]) == ("refused", True)
    assert ": patient" in notification["body"]
    assert str(next(tmp_path.glob("out/rejected/*/report.html"))) in notification["body"]
    assert "ZQX" not in notification["text"]


def test_a_first_row_that_is_taken_for_a_header_stays_out(inbox, tmp_path):
    marked().assign(again=lambda t: t["patient"]).to_csv(tmp_path / "x.csv", header=False)
    (tmp_path / "spec.toml").write_text(inbox.spec)
    with pytest.raises(ExtractError):
        run("refresh", backdate(tmp_path / "x.csv"), tmp_path / "out", tmp_path / "spec.toml")
    assert [
        notification["event"] for notification in inbox.bodies if "ZQX" not in notification["text"]
    ] == ["refused"]


def full_disk(*_):
    raise OSError(errno.ENOSPC, "full")


@pytest.mark.parametrize(
    ("fault", "said"), [(blurting, "KeyError"), (full_disk, os.strerror(errno.ENOSPC))]
)
def test_a_failure_gives_its_cause(inbox, tmp_path, monkeypatch, fault, said):
    monkeypatch.setenv("MNAR_DEBUG", "1")  # which must not open the notification as well
    monkeypatch.setattr(WITHIN["writing"], fault)
    with pytest.raises((KeyError, OSError)):
        analysed(tmp_path, registry(), inbox.spec)
    (notification,) = inbox.bodies
    assert (notification["event"], said in notification["body"]) == ("failed", True)
    assert "ZQX" not in notification["text"]


@pytest.mark.parametrize(("on", "sent"), [("failed", 1), ("refused", 1), ("warnings", 0)])
def test_an_extract_that_never_came(inbox, tmp_path, on, sent):
    (tmp_path / "spec.toml").write_text(f'{inbox.spec}on = ["{on}"]')
    with pytest.raises(ExtractError):
        run("refresh", tmp_path / "*.csv", tmp_path / "out", tmp_path / "spec.toml")
    assert ["*.csv" in notification["body"] for notification in inbox.bodies] == [True] * sent


def test_a_spec_that_is_broken_or_gone_is_reported_too(inbox, tmp_path, monkeypatch):
    path = tmp_path / "spec.toml"
    path.write_text(inbox.spec)
    monkeypatch.setattr(os, "environ", os.environ.copy())
    notifying.remember(str(path), load_spec(path))
    path.write_text(f"this is not TOML\n{inbox.spec}")
    for spec in (path, path, tmp_path / "another.toml"):
        with pytest.raises(SpecError):
            run("refresh", "x.csv", tmp_path / "out", spec)
        path.unlink(missing_ok=True)
    assert [(n["event"], "ward" in n["title"]) for n in inbox.bodies] == [("failed", True)] * 2


@pytest.mark.slow
def test_the_command_reports_what_stops_it_before_the_flow(mnar, inbox, tmp_path):
    (tmp_path / "spec.toml").write_text(f"outcom = 1\n{inbox.spec}")
    assert mnar("refresh", "x", "--out", tmp_path, "--spec", tmp_path / "spec.toml").code == 2
    assert len(inbox.bodies) == 1


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["http", "json"])
def test_a_redirection_is_not_followed_and_fails_no_refresh(tmp_path, scheme, caplog):
    caplog.set_level(logging.DEBUG, "apprise")
    with listening() as elsewhere, listening(307, Location=elsewhere.origin) as named:
        (tmp_path / "spec.toml").write_text(f'{SPEC}url = "{scheme}://{named.host}/{SECRET}"')
        marked().to_parquet(tmp_path / "x.parquet")
        paths = backdate(tmp_path / "x.parquet"), tmp_path / "out", tmp_path / "spec.toml"
        with without_report():
            result = run("refresh", *paths)
    assert (len(named.requests), elsewhere.requests) == (1, [])
    assert_whole(result.release)
    assert result.warnings[0].kind == "notice_not_sent"
    assert SECRET not in " ".join([*result.warnings, caplog.text])


def test_an_address_that_never_answers_is_given_up(inbox, tmp_path, monkeypatch):
    inbox.answering.clear()
    monkeypatch.setattr(delivery, "PATIENCE_SECONDS", 0.3)
    with pytest.raises(GateError, match="not sent"):
        refreshed(tmp_path, registry().assign(died=0), inbox.spec)


def test_mnar_notify_tries_an_apprise_address(mnar, inbox, tmp_path):
    path = tmp_path / "spec.toml"
    for url, code in ((f"json://{inbox.host}", 0), (f"nothing://{SECRET}", 1), (f"{SECRET} x", 2)):
        path.write_text(f'{SPEC}url = "{url}"')
        ran = mnar("notify", path)
        assert (ran.code, SECRET in ran.text) == (code, False)
    assert [(n["title"][:4], bool(n["message"])) for n in inbox.bodies] == [("ward", True)]
    path.write_text(f'{SPEC}on = ["failed"]')
    ran = mnar("notify", path)
    assert (ran.code, "url" in ran.text) == (2, True)


def test_a_prefect_block_by_either_name(server, inbox):
    from prefect.blocks.notifications import CustomWebhookNotificationBlock

    block = CustomWebhookNotificationBlock(
        name="pager", url=inbox.origin, json_data={"title": "{{subject}}"}
    )
    block.save("on-call", overwrite=True)
    for name in ("on-call", "custom-webhook/on-call"):
        delivery.deliver(delivery.Notification("failed", name, "text"), name)
    assert inbox.bodies == [{"title": "on-call"}, {"title": "custom-webhook/on-call"}]
    with pytest.raises(MnarError, match="block"):
        delivery.deliver(delivery.Notification("failed", "title", "text"), "off-duty")


@pytest.mark.slow
def test_a_swapped_event_is_the_first_warning_and_a_notification(inbox, tmp_path):
    gated(tmp_path, registry(), inbox.spec)
    release = gated(tmp_path, marked(), inbox.spec, positive="0")
    first, *others = manifest(release)["warnings"]
    assert others
    assert first.endswith(warned(release)["change_event", None])
    assert re.findall(r"\d+", first) == ["0", "1"]
    assert read(release, "quality")["check"][0] == "change_event"
    (notification,) = inbox.bodies
    assert "event" in notification["body"].splitlines()[1]
