"""Release 0.1's calls of the report, through the paths that it had."""

from types import SimpleNamespace

import numpy as np

from tasks.outcomes.records import Status
from tasks.report import performance


def test_out_of_fold_gives_the_events_and_risks_of_those_with_an_outcome():
    judged = Status(np.array([1, np.nan, 0])).beside(np.array([0.9, 0.5, 0.2]))
    event, risk = performance.out_of_fold(SimpleNamespace(judged=judged))
    assert (event.tolist(), risk.tolist()) == ([True, False], [0.9, 0.2])
