import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from expectations.errors import MnarError
from flows.engine.crew import Crew
from flows.engine.deadline import time_limit


@pytest.fixture
def crew():
    with ThreadPoolExecutor(2) as pool:
        yield Crew(lambda call: pool.submit(call.run), 2)


def test_results_come_in_order_and_few_calls_run_ahead(crew):
    begun = []

    def work(k):
        begun.append(k)
        time.sleep(0.02 * (k == 0))
        return k

    for k, found in enumerate(crew([partial(work, k) for k in range(20)])):
        assert found == k
        assert max(begun) < k + 4


def test_a_failure_waits_for_the_others_and_quotes_no_value(crew):
    ended = []
    calls = [partial(float, "Jane Roe"), lambda: ended.append(time.sleep(0.3))]
    with pytest.raises(MnarError, match="ValueError") as failure:
        list(crew(calls))
    assert ended
    assert "Roe" not in str(failure.value)


def test_it_stops_when_the_time_is_up(crew):
    ran = []
    with time_limit(0.002), pytest.raises(MnarError, match="max_minutes"):
        list(crew([lambda: ran.append(time.sleep(0.05))] * 200))
    assert len(ran) < 100
