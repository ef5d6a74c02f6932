"""A fit that does not converge is reported, wherever it happens."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import mnar_kernels as mk
from mnar_kernels.gaussian import fitting, sampling
from mnar_kernels.regression import exact
from tasks.compare import trials
from tasks.compare.recommendation import judge
from tests.helpers import (
    QUICK,
    correlated,
    manifest,
    read,
    refreshed,
    registry,
)
from tests.stages import analysed


def unconverged(release):
    rows = read(release, "quality").query("check == 'not_converged'")
    assert (rows["severity"] == "warning").all()
    assert all(any(w.endswith(m) for w in manifest(release)["warnings"]) for m in rows["message"])
    return rows["message"].tolist()


@pytest.mark.slow
def test_every_fit_of_a_refresh(tmp_path, monkeypatch):
    options = {"outcome": "died", "mnar": ["pulse"], "method": "soft"}
    assert unconverged(analysed(tmp_path / "sound", registry(), QUICK, **options)) == []
    maximise = fitting.maximise

    def stopping(*arguments):
        return maximise(*arguments)._replace(converged=False)

    monkeypatch.setattr(fitting, "maximise", stopping)
    monkeypatch.setattr(exact.optimisation, "maximise", stopping)
    release = refreshed(tmp_path / "stopped", registry(), QUICK, **options)
    said = unconverged(release)
    fits = (
        "outlier model",
        "intervals",
        "behind the draws",
        "risk model",
        "2 folds",
        "sensitivity",
    )
    first_sentences = [message.partition(".")[0] for message in said]
    assert [fit for fit in fits if not any(fit in line for line in first_sentences)] == []
    assert not read(release, "sensitivity")["converged"].any()
    (of_folds,) = (message for message in said if "2 of the 2" in message)
    assert of_folds in (release / "report.html").read_text("utf-8")


def test_an_equation_of_the_draws(tmp_path, monkeypatch):
    monkeypatch.setattr("mnar_kernels.chained.multinomial.HALVINGS", 0)
    release = analysed(tmp_path, registry(), QUICK, outcome="died")
    assert [message for message in unconverged(release) if "refit" in message]


def test_a_draws_refit_warns_in_python(monkeypatch):
    X = correlated()[1]
    imputer = mk.GaussianImputer([0], check=False).fit(X)
    monkeypatch.setattr(sampling, "refit", lambda *a: replace(fitting.refit(*a), converged=False))
    with pytest.warns(ConvergenceWarning, match="draws"):
        assert np.isfinite(imputer.sample(X, 2)).all()


def test_a_comparison_names_the_method():
    found = [trials.Trial("hiding", "mcar", "pca", "error", k, 1.0) for k in range(3)]
    found += [trials.Trial("hiding", "mcar", "pca", kind, 0, 1.0) for kind in trials.MISHAPS]
    result = judge(found)
    assert [(w.kind, "pca" in w) for w in result.failures] == [("not_converged", True)]
    assert any("pca would have filled" in line for line in result.headlines)
    assert result.table["metric"].to_pylist() == ["error"]
