"""A fit that does not converge is reported, wherever it happens."""

from dataclasses import replace

import numpy as np
import pytest

import mnar_kernels as mk
from mnar_kernels.gaussian import fitting, sampling
from mnar_kernels.regression import exact
from tasks.compare import trials
from tasks.compare.recommendation import judge
from tests.helpers import QUICK, correlated, manifest, read, refreshed, registry


def unconverged(release):
    rows = read(release, "quality").query("check == 'not_converged'")
    assert (rows["severity"] == "warning").all()
    assert all(any(w.endswith(m) for w in manifest(release)["warnings"]) for m in rows["message"])
    return " ".join(rows["message"])


def test_every_fit_of_a_refresh(server, tmp_path, monkeypatch):
    options = {"outcome": "died", "mnar": ["pulse"], "method": "soft"}
    assert unconverged(refreshed(tmp_path / "sound", registry(), QUICK, **options)) == ""
    maximise = fitting.maximise

    def stopping(*arguments):
        return maximise(*arguments)._replace(converged=False)

    monkeypatch.setattr(fitting, "maximise", stopping)
    monkeypatch.setattr(exact.optimisation, "maximise", stopping)
    release = refreshed(tmp_path / "stopped", registry(), QUICK, **options)
    said = unconverged(release)
    for fit in (
        "The outlier model",
        "The Gaussian model behind the intervals",
        "The model behind the draws",
        "The risk model",
        "A fit in 2 of the 2 folds",
        "A fit of its sensitivity analysis",
    ):
        assert f"{fit} did not converge" in said
    assert not read(release, "sensitivity")["converged"].any()
    assert "2 of the 2 folds did not converge" in (release / "report.html").read_text("utf-8")


def test_an_equation_of_the_draws(tmp_path, monkeypatch):
    monkeypatch.setattr("mnar_kernels.chained.multinomial.HALVINGS", 0)
    release = refreshed(tmp_path, registry(), QUICK, outcome="died")
    assert "The refit behind some draws did not converge" in unconverged(release)


def test_a_draws_refit_warns_in_python(monkeypatch):
    X = correlated()[1]
    imputer = mk.GaussianImputer([0], check=False).fit(X)
    monkeypatch.setattr(sampling, "refit", lambda *a: replace(fitting.refit(*a), converged=False))
    with pytest.warns(UserWarning, match="some draws did not converge"):
        assert np.isfinite(imputer.sample(X, 2)).all()


def test_a_comparison_names_the_method():
    found = [trials.Trial("hiding", "mcar", "pca", "error", k, 1.0) for k in range(3)]
    found += [trials.Trial("hiding", "mcar", "pca", kind, 0, 1.0) for kind in trials.MISHAPS]
    result = judge(found)
    assert [(w.kind, "pca" in w) for w in result.failures] == [("not_converged", True)]
    assert any("pca would have filled" in line for line in result.headlines)
    assert result.table["metric"].to_pylist() == ["error"]
