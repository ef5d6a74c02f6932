"""A refresh of a partitioned extract on one Dask worker, and on two."""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pyarrow.parquet as pq

from benchmarks.registries import write_long
from benchmarks.shared import publish, verdict
from benchmarks.speed_flows import refresh
from tasks.release import open_release

SIZES = (200_000, 10_000_000)
TARGET = 1.7


def on_workers(count: int, folder: Path, extract: Path, spec: Path) -> tuple[float, Path]:
    """The seconds, and the release."""
    from distributed import LocalCluster

    shutil.rmtree(folder / f"out-{count}", ignore_errors=True)
    with LocalCluster(
        n_workers=count,
        threads_per_worker=1,
        memory_limit=0,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        silence_logs=50,
    ) as cluster:
        flags = "--spec", spec, "--dask", cluster.scheduler_address
        cost, _ = refresh(folder, f"out-{count}", extract, *flags)
    return cost.seconds, open_release(folder / f"out-{count}").folder


def same_tables(first: Path, second: Path) -> bool:
    names = [path.relative_to(first) for path in first.rglob("*.parquet")]
    return all(pq.read_table(first / n).equals(pq.read_table(second / n)) for n in names)


def rows(folder: Path, sizes: list[int]) -> Iterator[dict[str, object]]:
    extract, spec = write_long(folder / "warm", 2000)
    refresh(folder, "warm-out", extract, "--spec", spec)  # the server's database is made once
    for n in sizes:
        given = folder, *write_long(folder / str(n), n)
        (one, first), (two, second) = on_workers(1, *given), on_workers(2, *given)
        same = same_tables(first, second)
        yield {
            "Rows × 20": f"{n:,}",
            "One worker": f"{one:,.0f} s",
            "Two workers": f"{two:,.0f} s",
            "Ratio": f"{one / two:.2f}",
            "The same tables": verdict(same),
            "Met": verdict(one / two >= TARGET and same) if n == SIZES[-1] else "",
        }


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        publish("dask", rows(Path(folder), [*map(int, sys.argv[1:])] or [*SIZES]))


if __name__ == "__main__":
    main()
