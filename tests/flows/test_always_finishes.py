"""Whatever the table, a refresh ends: in a release, in a refusal, or when it is told to."""

import signal
import subprocess
import time

import numpy as np
import pandas as pd
import psutil
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from expectations.errors import ExtractError, MnarError
from tests.helpers import MNAR, assert_gone, assert_whole, backdate, read, refreshed, without_server
from tests.structures import awkward_outcome, awkward_table

pytestmark = pytest.mark.slow


def due_refusal(table, flags):
    """What a refusal must say, if the table has too little of an outcome for `min_events = 3`."""
    outcome = table["died"][table[flags["time"]].notna()] if "time" in flags else table["died"]
    if flags.get("family") == "linear":
        return "fewer than three different values" * (outcome.nunique() < 3)
    fewest = (outcome == 1).sum() if "time" in flags else min(outcome.sum(), (1 - outcome).sum())
    return "needs at least 3" * int(fewest < 3)


def ended(folder, table, spec, flags):
    """The release. Only a table that is `due_refusal` has none."""
    if reason := due_refusal(table, flags):
        with pytest.raises(ExtractError, match=reason):
            refreshed(folder, table, spec, **flags)
        return None
    release = refreshed(folder, table, spec, **flags)
    assert_whole(release)
    assert np.isfinite(read(release, "coefficients")[["estimate", "std_error"]]).all(axis=None)
    assert len(read(release, "imputed")) == len(table)
    return release


@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_an_awkward_table_ends_in_a_release(tmp_path_factory, seed):
    folder = tmp_path_factory.mktemp("awkward")
    if release := ended(folder, *awkward_table(seed), {"outcome": "died"}):
        assert read(release, "predictions")["probability"].between(0, 1).all()


@settings(max_examples=3)
@given(st.integers(0, 10**6))
@example(25)  # which is refused
def test_so_does_one_with_a_follow_up_or_a_number(tmp_path_factory, seed):
    table, spec, flags = awkward_outcome(seed)
    if release := ended(tmp_path_factory.mktemp("awkward"), table, spec, flags):
        predicted = read(release, "predictions")["probability" if "time" in flags else "prediction"]
        assert np.isfinite(predicted).all()
        assert "time" not in flags or predicted.between(0, 1).all()


def long_job(folder, lines=""):
    """Arguments for a refresh that would take many minutes, nearly all of it in single fits."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 5)) @ rng.normal(size=(5, 30)) + rng.normal(size=(20_000, 30))
    pd.DataFrame(X).mask(rng.random(X.shape) < 0.3).add_prefix("x").to_parquet(folder / "x.parquet")
    (folder / "spec.toml").write_text(f"[imputation]\ndraws = 1000\n{lines}")
    return backdate(folder / "x.parquet"), "--out", folder / "out", "--spec", folder / "spec.toml"


def test_max_minutes_ends_a_run_cleanly(mnar, server, tmp_path):
    ran = mnar("refresh", *long_job(tmp_path, "[refresh]\nmax_minutes = 0.05"))
    assert ran.code == MnarError.exit_code
    assert "stopped after max_minutes = 0.05" in ran.text
    assert not list((tmp_path / "out").rglob("*.parquet"))


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM], ids=lambda sent: sent.name)
def test_a_signal_ends_a_run_and_its_server(tmp_path, sent):
    in_parts = "[refresh]\npart_rows = 5000" if sent == signal.SIGINT else ""
    command = [MNAR, "refresh", *map(str, long_job(tmp_path, in_parts))]
    with psutil.Popen(
        command,
        env=without_server(),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as run:
        while run.poll() is None and not list(tmp_path.glob("out/.draft/**/*.parquet")):
            time.sleep(0.2)
        everything = [run, *run.children(recursive=True)]
        run.send_signal(sent)
        assert_gone(everything, seconds=30)
        said = run.stdout.read()
    assert run.returncode in (128 + sent, -sent), said
    assert "Traceback" not in said
    assert not (tmp_path / "out/.parts").exists()
    assert not list((tmp_path / "out").rglob("*.parquet"))
