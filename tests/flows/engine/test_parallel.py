"""What `map` promises, on threads, and steps outside a flow run."""

import errno
import pickle
import threading
import time
from functools import partial

import pytest

from expectations.errors import MnarError, TransientError
from flows.engine import calls
from flows.engine.deadline import current_deadline, time_limit
from flows.engine.local import LocalExecutor
from flows.engine.step import Step
from flows.engine.workers import cores, executing, using
from mnar_kernels.interruption import checkpoint
from tasks.executor import SERIAL


@pytest.fixture
def executor():
    with LocalExecutor(2, current_deadline()) as local, using(local):
        yield local


def test_results_come_in_order_and_few_calls_are_taken_ahead(executor):
    taken = []

    def work(k):
        time.sleep(0.02 * (k == 0))
        return k

    for k, found in enumerate(executor.map(taken.append(n) or partial(work, n) for n in range(20))):
        assert found == k
        assert max(taken) < k + 4


def test_a_failure_waits_for_the_others_names_its_step_and_quotes_no_value(executor):
    started, ended = threading.Event(), []

    def fail():
        started.wait(10)
        float("Jane Roe")

    def slow():
        started.set()
        ended.append(time.sleep(0.3))

    with pytest.raises(MnarError, match="Weigh failed with ValueError") as failure:
        Step("Weigh", lambda: list(executor.map([fail, slow])))()
    assert ended
    assert "Roe" not in str(failure.value)


def test_it_stops_when_the_time_is_up():
    ran = []
    with (
        time_limit(0.002) as deadline,
        LocalExecutor(2, deadline) as executor,
        pytest.raises(MnarError, match="max_minutes"),
    ):
        list(executor.map([lambda: ran.append(time.sleep(0.05))] * 200))
    assert len(ran) < 100


def test_a_passing_fault_is_retried_three_times(executor, monkeypatch):
    monkeypatch.setattr(calls, "RETRY_SECONDS", [0.0] * 3)
    attempts = []

    def flaky(faults):
        attempts.append(faults)
        if attempts.count(faults) <= faults:
            raise OSError(errno.EIO, "I/O error")
        return faults

    assert list(executor.map([partial(flaky, 3)])) == [3]
    with pytest.raises(TransientError):
        list(executor.map([partial(flaky, 9)]))
    assert attempts.count(9) == 4


def test_the_flows_core_takes_calls_only_while_the_flow_waits(executor):
    both, met = threading.Barrier(2, timeout=10), threading.Event()
    meet = Step("Meet", lambda: list(executor.map([lambda: (both.wait(), met.set())] * 2))).start()
    assert not met.wait(0.2)
    assert len(meet.result()) == 2


def test_a_failure_ends_the_started_steps_before_it_is_raised():
    running, ended = threading.Event(), []

    def endless():
        running.set()
        try:
            while True:
                checkpoint()
                time.sleep(0.01)
        finally:
            ended.append(True)

    def flow():
        with time_limit(None) as deadline, LocalExecutor(2, deadline) as local, using(local):
            Step("Go on", endless).start()
            running.wait(10)
            raise KeyError

    with pytest.raises(KeyError):
        flow()
    assert ended


def test_a_step_takes_keywords(executor):
    step = Step("Read", int)
    assert step("11", base=2) == step.start("11", base=2).result() == 3


def test_under_the_callers_serial_executor_a_started_step_runs_at_once():
    ran = []
    with using(SERIAL), executing("tcp://unused") as executor:
        started = Step("Note", ran.append).start(1)
        assert (executor, ran, started.result()) == (SERIAL, [1], None)


def test_one_allowed_core_means_the_serial_executor(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # which loky reads beside a container's quota
    with executing() as executor:
        assert (cores(), executor) == (1, SERIAL)


class FillsACache:
    """Adds to a dictionary while that is being pickled, as another thread might."""

    def __init__(self, cache):
        self.cache = cache

    def __reduce__(self):
        self.cache.setdefault("filled", 2)
        return int, (1,)


def test_a_call_is_pickled_though_a_cache_in_it_is_filled_meanwhile():
    def shared():
        cache = {"first": 0, "second": 0, "third": 0}
        cache["first"] = FillsACache(cache)
        return cache

    with pytest.raises(RuntimeError):
        pickle.dumps(shared())
    call = calls.Call("A step", partial(dict, shared()), current_deadline())
    assert pickle.loads(call.pickled()).run() == {"first": 1, "second": 0, "third": 0, "filled": 2}
