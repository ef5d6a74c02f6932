"""The flows' own code without Prefect's engine, which costs seconds a run and decides nothing."""

import pickle
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace

import pytest

import flows
from flows.engine import artifacts
from flows.engine.redaction import redacted
from flows.engine.step import Step


def _call(step, *arguments):
    return redacted(step.title, step.function)(*arguments)


def _each(step, calls, *_, **__):
    return [_call(step, *arguments) for arguments in calls]


def _alongside(step, *arguments):
    return _begin(step, [arguments])


def _begin(step, calls, *_):
    found = _each(step, calls)
    return SimpleNamespace(results=lambda: found)


def _copying_crew(calls):
    """Calls and results are copied, as they would be to and from another process."""
    return (pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(call))())) for call in calls)


@contextmanager
def without_prefect():
    with pytest.MonkeyPatch.context() as patch:
        for name, direct in (
            ("__call__", _call),
            ("begin", _begin),
            ("alongside", _alongside),
            ("each", _each),
            ("stream", _each),
        ):
            patch.setattr(Step, name, direct)
        patch.setattr(artifacts, "progress_bar", lambda **_: nullcontext())
        patch.setattr(artifacts, "waiting", lambda _: nullcontext())
        patch.setattr(artifacts, "log", lambda *_: None)
        patch.setattr(artifacts, "show", lambda *_: None)
        patch.setattr("flows.engine.workers.working", lambda _: nullcontext())
        patch.setattr("flows.engine.workers.prepare_for", lambda _: None)
        patch.setattr("flows.engine.workers.crew", lambda: _copying_crew)
        yield


def run(flow, *arguments, **options):
    with without_prefect():
        return getattr(flows, flow).fn(*map(str, arguments), **options)
