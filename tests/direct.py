"""The flows' own code without Prefect's engine, which costs seconds a run and decides nothing."""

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


def _begin(step, calls, *_):
    found = _each(step, calls)
    return SimpleNamespace(results=lambda: found)


@contextmanager
def without_prefect():
    with pytest.MonkeyPatch.context() as patch:
        for name, direct in (
            ("__call__", _call),
            ("begin", _begin),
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
        yield


def run(flow, *arguments, **options):
    with without_prefect():
        return getattr(flows, flow).fn(*map(str, arguments), **options)
