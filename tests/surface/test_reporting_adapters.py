"""Release 0.1's calls of the report, through the paths that it had."""

from types import SimpleNamespace

import numpy as np

from expectations import suite
from expectations.spec import Spec
from mnar_moves.adapters.reporting import risk_settings
from tasks import report
from tasks.features.encoding import Encoding
from tasks.outcomes.records import Status
from tasks.report import performance


def test_out_of_fold_gives_the_events_and_risks_of_those_with_an_outcome():
    judged = Status(np.array([1, np.nan, 0])).beside(np.array([0.9, 0.5, 0.2]))
    event, risk = performance.out_of_fold(SimpleNamespace(judged=judged))
    assert (event.tolist(), risk.tolist()) == ([True, False], [0.9, 0.2])


def test_event_check_asks_for_enough_of_both_outcomes():
    check = suite.event_check(Spec(outcome="died"), 1200, 3)
    assert check.arguments == {"column": "count:died", "min_value": 10}
    assert "has 3 events and 1,200 non-events" in check.failure


def test_risk_settings_names_the_self_masked_features_that_are_known_beforehand():
    spec = Spec(columns={"pulse": {}, "stay": {"role": "later"}})
    encoding = Encoding.fit(spec, np.zeros((2, 2)))
    assert risk_settings(spec, encoding, ["pulse", "stay"])["mnar"] == ["pulse"]


def test_rejection_page_says_what_to_fix():
    ingested = SimpleNamespace(extract=SimpleNamespace(spec=Spec()))
    named = dict.fromkeys(["input_name", "input_form", "input_hash", "created", "previous"], "")
    finding = suite.Finding("enough_rows", None, "critical", False, 0, "too few rows.")
    page = report.rejection_page(ingested, [finding], SimpleNamespace(**named, versions={}))
    assert "Too few rows." in page
