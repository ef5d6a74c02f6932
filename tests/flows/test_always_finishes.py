"""Whatever the table, a refresh ends: in a release, in a refusal, or when it is told to."""

import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import psutil
import pytest

from expectations.errors import ExtractError, MnarError
from tests.helpers import (
    MNAR,
    assert_gone,
    assert_whole,
    backdate,
    read,
    refreshed,
    refused,
    without_server,
)
from tests.structures import awkward_outcome, awkward_table

pytestmark = pytest.mark.slow


def due_refusal(table, flags):
    """The check that must refuse a table with too little of an outcome for `min_events = 3`."""
    outcome = table["died"][table[flags["time"]].notna()] if "time" in flags else table["died"]
    if flags.get("family") == "linear":
        return "outcome_varies" * (outcome.nunique() < 3)
    fewest = (outcome == 1).sum() if "time" in flags else min(outcome.sum(), (1 - outcome).sum())
    return "enough_events" * int(fewest < 3)


def ended(folder, table, spec, flags):
    """The release. Only a table that is `due_refusal` has none."""
    if check := due_refusal(table, flags):
        with pytest.raises(ExtractError):
            refreshed(folder, table, spec, **flags)
        assert check in refused(folder / "out")["check"].tolist()
        return None
    release = refreshed(folder, table, spec, **flags)
    assert_whole(release)
    assert np.isfinite(read(release, "coefficients")[["estimate", "std_error"]]).all(axis=None)
    assert len(read(release, "imputed")) == len(table)
    return release


@pytest.mark.parametrize("seed", range(6))
def test_an_awkward_table_ends_in_a_release(tmp_path, seed):
    if release := ended(tmp_path, *awkward_table(seed), {"outcome": "died"}):
        assert read(release, "predictions")["probability"].between(0, 1).all()


@pytest.mark.parametrize("seed", [0, 1, 3, 25])  # the last is refused
def test_so_does_one_with_a_follow_up_or_a_number(tmp_path, seed):
    table, spec, flags = awkward_outcome(seed)
    if release := ended(tmp_path, table, spec, flags):
        predicted = read(release, "predictions")["probability" if "time" in flags else "prediction"]
        assert np.isfinite(predicted).all()
        assert "time" not in flags or predicted.between(0, 1).all()


def long_job(folder, lines=""):
    """Arguments for a refresh that would take minutes, nearly all of it in single fits."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(6000, 5)) @ rng.normal(size=(5, 30)) + rng.normal(size=(6000, 30))
    pd.DataFrame(X).mask(rng.random(X.shape) < 0.3).add_prefix("x").to_parquet(folder / "x.parquet")
    (folder / "spec.toml").write_text(f"[imputation]\ndraws = 1000\n{lines}")
    return backdate(folder / "x.parquet"), "--out", folder / "out", "--spec", folder / "spec.toml"


def test_max_minutes_ends_a_run_cleanly(mnar, server, tmp_path):
    ran = mnar("refresh", *long_job(tmp_path, "[refresh]\nmax_minutes = 0.03"))
    assert ran.code == MnarError.exit_code
    assert "max_minutes = 0.03" in ran.text
    assert not list((tmp_path / "out").rglob("*.parquet"))


@pytest.fixture(scope="module")
def signalled(tmp_path_factory):
    """By signal: the folder, exit code and output of a command that was sent it in mid-run.

    The two start together, each with a private server, and both of those in one home.
    """
    jobs = {signal.SIGINT: "[refresh]\npart_rows = 2000", signal.SIGTERM: ""}
    folders = {sent: tmp_path_factory.mktemp(sent.name) for sent in jobs}
    with ThreadPoolExecutor(len(jobs)) as threads:
        commands = {sent: started(folders[sent], jobs[sent]) for sent in jobs}
        return {s: threads.submit(stopped, commands[s], folders[s], s) for s in jobs}


def started(folder, lines):
    return psutil.Popen(
        [MNAR, "refresh", *map(str, long_job(folder, lines))],
        env=without_server(),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def stopped(command, folder, sent):
    with command:
        while command.poll() is None and not list(folder.glob("out/.draft/**/*.parquet")):
            time.sleep(0.2)
        everything = [command, *command.children(recursive=True)]
        command.send_signal(sent)
        assert_gone(everything, seconds=30)
        said = command.stdout.read()
    return folder, command.returncode, said


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM], ids=lambda sent: sent.name)
def test_a_signal_ends_a_run_and_its_server(signalled, sent):
    folder, code, said = signalled[sent].result()
    assert code in (128 + sent, -sent), said
    assert "Traceback" not in said
    assert not (folder / "out/.parts").exists()
    assert not list((folder / "out").rglob("*.parquet"))
