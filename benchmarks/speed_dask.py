"""A refresh of a partitioned extract on one and on two Dask workers, and on none."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.registries import write_long
from benchmarks.shared import publish
from benchmarks.speed_flows import refresh

SIZES = (20_000, 200_000)


def rows(folder: Path) -> Iterator[dict[str, object]]:
    from distributed import LocalCluster

    for n in SIZES:
        extract, spec = write_long(folder / str(n), n)
        row: dict[str, object] = {"Rows × 20": f"{n:,}"}
        refresh(folder, f"warm-{n}", extract, "--spec", spec) if n == SIZES[0] else None
        row["No Dask"] = f"{refresh(folder, f'{n}-0', extract, '--spec', spec)[0].seconds:.0f} s"
        for count, title in ((1, "One worker"), (2, "Two workers")):
            with LocalCluster(
                n_workers=count,
                threads_per_worker=1,
                memory_limit=0,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                silence_logs=50,
            ) as cluster:
                flags = "--spec", spec, "--dask", cluster.scheduler_address
                row[title] = f"{refresh(folder, f'{n}-{count}', extract, *flags)[0].seconds:.0f} s"
        yield row


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        publish("dask", rows(Path(folder)))


if __name__ == "__main__":
    main()
