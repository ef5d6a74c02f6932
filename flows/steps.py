"""The plain functions of `tasks`, as Prefect tasks."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, ParamSpec, TypeVar

from prefect import Task
from prefect.cache_policies import NO_CACHE

from flows.discretion import discreetly
from flows.progress import watcher
from tasks import (
    draws,
    evaluate,
    impute,
    ingest,
    mechanisms,
    model,
    outliers,
    publish,
    quality,
    report,
    sensitivity,
)

P = ParamSpec("P")
R = TypeVar("R")


class _Sealed:
    """A call that Prefect cannot look into: it would walk, hash and copy the tables."""

    def __init__(self, title: str, function: Callable[..., Any], *arguments: Any) -> None:
        self.title, self.function, self.arguments = title, function, arguments


def _open(call: _Sealed) -> Any:
    return discreetly(call.title, call.function)(*call.arguments)


@dataclass(frozen=True)
class Step(Generic[P, R]):
    title: str
    function: Callable[P, R]

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        with watcher.get()(self.title):
            result: R = self._task(self.title)(_Sealed(self.title, self.function, *args))
            return result

    def each(self, calls: Iterable[tuple[Any, ...]]) -> list[R]:
        """One task run for each tuple of arguments, side by side."""
        listed = list(calls)
        if not listed:
            return []
        with watcher.get()(self.title):
            futures = [
                self._task(f"{self.title} ({number} of {len(listed)})").submit(
                    _Sealed(self.title, self.function, *arguments)
                )
                for number, arguments in enumerate(listed, start=1)
            ]
            for future in futures:
                future.wait()
            return [future.result() for future in futures]

    def _task(self, run_name: str) -> Task[[_Sealed], Any]:
        return Task(
            _open,
            name=self.title,
            task_run_name=run_name,
            cache_policy=NO_CACHE,
            persist_result=False,
        )


read = Step("Read the extract", ingest.ingest)
check = Step("Check its quality", quality.check_quality)
reject = Step("Record the refusal", publish.reject)
screen = Step("Look for outliers", outliers.screen)
find_mechanisms = Step("Check why values are missing", mechanisms.fit_mechanisms)
complete = Step("Fill the gaps", impute.complete)
fit_risk = Step("Select the risk model", model.final_risk_model)
predict_fold = Step("Evaluate out of fold", evaluate.predict_fold)
vary_shift = Step("Vary the shifts", sensitivity.vary_shift)
fit_sampler = Step("Prepare the draws", draws.fit_sampler)
draw = Step("Draw multiple imputations", draws.write_draw)
write_report = Step("Write the report", report.release_page)
release = Step("Publish the release", publish.publish)
