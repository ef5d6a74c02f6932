"""Whole commands: their time and the peak memory of all their processes together."""

import json
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.registries import write_long, write_wide
from benchmarks.shared import SHARED, publish, verdict
from expectations.telemetry import SWITCHES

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
    auc = json.loads((folder / name / "latest/manifest.json").read_text())["metrics"]["auc"]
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


def cases(folder: Path) -> Iterator[dict[str, object]]:
    _, floor = (measure(folder, sys.executable, "-c", FLOOR) for _ in range(2))
    yield row("The floor: both imports and an empty flow", floor)

    flags = "--id", "entryid", "--outcome", "death"
    cost, auc = refresh(folder, "crash2", SHARED / "data/crash2.parquet", *flags)
    ratio = cost.seconds / floor.seconds
    yield row("Refresh `crash2`", cost, f"{ratio:.2f} floors; {auc}", "2 floors", ratio <= 2)

    extract, spec = write_wide(folder / "wide")
    cost, auc = refresh(folder, "wide-out", extract, "--spec", spec)
    ratio, target = cost.seconds / floor.seconds, "20 floors, 4 GB"
    yield row(
        "Refresh 20,000 × 250",
        cost,
        f"{ratio:.1f} floors; {auc}",
        target,
        ratio <= 20 and cost.gigabytes <= 4,
    )

    extract, spec = write_long(folder / "short", 100_000)
    short, auc = refresh(folder, "short-out", extract, "--spec", spec)
    yield row("Refresh 100,000 × 20", short, auc)
    extract, spec = write_long(folder / "long", 1_000_000)
    cost, auc = refresh(folder, "long-out", extract, "--spec", spec)
    ratio, target = cost.seconds / short.seconds, "12 times, 3 GB"
    yield row(
        "Refresh 1,000,000 × 20",
        cost,
        f"{ratio:.1f} times that; {auc}",
        target,
        ratio <= 12 and cost.gigabytes < 3,
    )

    extract, spec = write_long(folder / "huge", 10_000_000)
    scoring = "--release", folder / "short-out", "--to", folder / "scored.parquet"
    for command, options in (("check", ("--spec", spec)), ("score", scoring)):
        cost = measure(folder, *MNAR, command, extract, *options)
        yield row(f"`mnar {command}`, 10,000,000 × 20", cost, "", "2 GB", cost.gigabytes < 2)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        publish("speed-flows", cases(Path(folder)))


if __name__ == "__main__":
    main()
