"""Whole commands: their time and the peak memory of all their processes together."""

import os
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import psutil
import pyarrow.parquet as pq

from benchmarks.registries import write_long, write_wide
from benchmarks.shared import SHARED, publish, verdict
from expectations.spec_file import load_spec
from expectations.telemetry import SWITCHES
from mnar_kernels import select_covariates
from mnar_kernels.regression import search
from tasks.ingest.extract import Extract
from tasks.ingest.loading import ingest
from tasks.ingest.request import Request
from tasks.release import open_release
from tasks.score import load_model

MNAR = [sys.executable, "-m", "flows"]
FLOOR = "import great_expectations, prefect\nprefect.flow(lambda: None, name='empty')()"


class Cost(NamedTuple):
    seconds: float
    gigabytes: float


def measure(folder: Path, *command: object) -> Cost:
    """With no Prefect server running, and a home that has been used before."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("PREFECT_API")}
    environment |= SWITCHES | {"PREFECT_HOME": str(folder / "home")}
    started, peak = time.perf_counter(), 0
    with tempfile.TemporaryFile("w+") as log:
        run = psutil.Popen(list(map(str, command)), env=environment, stdout=log, stderr=log)
        while run.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, sum(p.memory_info().rss for p in [run, *run.children(True)]))
            time.sleep(0.1)
        cost = Cost(time.perf_counter() - started, peak / 1e9)
        log.seek(0)
        if run.returncode:
            raise SystemExit(log.read())
        print(log.read() if "flows" in command else "", cost, flush=True)
    return cost


def refresh(folder: Path, name: str, extract: Path, *flags: object) -> tuple[Cost, str]:
    cost = measure(folder, *MNAR, "refresh", extract, "--out", folder / name, *flags)
    auc = open_release(folder / name).manifest["metrics"]["auc"]
    return cost, f"AUC {auc:.3f}"


def row(
    case: str, cost: Cost, result: str = "", target: str = "", met: bool = True
) -> dict[str, object]:
    return {
        "Case": case,
        "Seconds": f"{cost.seconds:.0f}",
        "Peak GB": f"{cost.gigabytes:.2f}",
        "Result": result,
        "Target": target,
        "Met": verdict(met) if target else "",
    }


def agreement(extract: Path, spec: Path, out: Path) -> tuple[str, bool]:
    """The released model beside a selection that holds the whole table, and fits every step."""
    released = load_model(open_release(out).folder).risk
    assert released
    settled = ingest(extract, Request(load_spec(spec))).extract.spec
    patients = Extract.understand(pq.read_table(extract), settled).patients()
    X = released.encoding.frame(patients.values, released.predictors)
    with patch.multiple(search, WIDE=np.inf, LONG=np.inf):
        full = select_covariates(X, patients.outcome, shifts=released.model.shifts).model.summary()
    published = open_release(out).table("coefficients")
    if published["term"].tolist() != full["term"].tolist():
        return "other terms", False
    apart = ((published["estimate"] - full["estimate"]) / full["std_error"]).abs().max()
    return f"the same terms, within {apart:.3f} standard errors", apart <= 0.1


def large(folder: Path, name: str, extract: Path, spec: Path) -> tuple[Cost, str, bool]:
    cost, auc = refresh(folder, f"{name}-out", extract, "--spec", spec)
    accuracy, agrees = agreement(extract, spec, folder / f"{name}-out")
    return cost, f"{auc}; {accuracy}", agrees


def cases(folder: Path) -> Iterator[dict[str, object]]:
    floor = sorted(measure(folder, sys.executable, "-c", FLOOR) for _ in range(4))[1]
    yield row("The floor: both imports and an empty flow", floor)

    cost = measure(folder, *MNAR, "demo", "--out", folder / "demo")
    ratio = cost.seconds / floor.seconds
    yield row("The demo", cost, f"{ratio:.2f} floors", "1.2 floors", ratio <= 1.2)

    flags = "--id", "entryid", "--outcome", "death"
    cost, auc = refresh(folder, "crash2", SHARED / "data/crash2.parquet", *flags)
    ratio = cost.seconds / floor.seconds
    yield row("Refresh `crash2`", cost, f"{ratio:.2f} floors; {auc}", "2 floors", ratio <= 2)

    cost, result, agrees = large(folder, "wide", *write_wide(folder / "wide"))
    ratio = cost.seconds / floor.seconds
    result = f"{ratio:.1f} floors; {result}"
    yield row("Refresh 20,000 × 250", cost, result, "6 floors", ratio <= 6 and agrees)

    short, result, _ = large(folder, "short", *write_long(folder / "short", 2000))
    yield row("Refresh 2,000 × 20", short, result)
    cost, result, agrees = large(folder, "middle", *write_long(folder / "middle", 200_000))
    ratio = cost.seconds / short.seconds
    result = f"{ratio:.1f} times that; {result}"
    yield row("Refresh 200,000 × 20", cost, result, "2 times", ratio <= 2 and agrees)

    million, result, agrees = large(folder, "long", *write_long(folder / "long", 1_000_000))
    ratio = million.seconds / floor.seconds
    result, met = f"{ratio:.1f} floors; {result}", ratio <= 9 and million.gigabytes <= 2 and agrees
    yield row("Refresh 1,000,000 × 20", million, result, "9 floors, 2 GB", met)

    extract, spec = write_long(folder / "huge", 10_000_000)
    cost, result, agrees = large(folder, "huge", extract, spec)
    ratio = cost.seconds / million.seconds
    result, met = (
        f"{ratio:.1f} times that; {result}",
        ratio <= 11 and cost.gigabytes <= 3 and agrees,
    )
    yield row("Refresh 10,000,000 × 20", cost, result, "11 times, 3 GB", met)

    scoring = "--release", folder / "middle-out", "--to", folder / "scored.parquet"
    score = measure(folder, *MNAR, "score", extract, *scoring)
    yield row("`mnar score`, 10,000,000 × 20", score, "", "2 GB", score.gigabytes < 2)
    cost = measure(folder, *MNAR, "check", extract, "--spec", spec)
    ratio = cost.seconds / score.seconds
    result, met = f"{ratio:.2f} times that", ratio <= 2 and cost.gigabytes < 2
    yield row("`mnar check`, 10,000,000 × 20", cost, result, "2 times, 2 GB", met)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        publish("speed-flows", cases(Path(folder)))


if __name__ == "__main__":
    main()
