"""The flows' code without Prefect's engine, which costs seconds a run and decides nothing."""

import pickle

import flows
from flows.engine.workers import using
from tasks.executor import SerialExecutor


def _copied(value):
    return pickle.loads(pickle.dumps(value))


class CopyingExecutor(SerialExecutor):
    """Calls and results are copied, as they would be to and from another process."""

    def map(self, calls):
        return map(_copied, super().map(map(_copied, calls)))


def run(flow, *arguments, **options):
    with using(CopyingExecutor()):
        return getattr(flows, flow).fn(*map(str, arguments), **options)
