"""The README's command on public tables as they were published, with no spec."""

import json
import sys
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.raw_cases import RAW_TABLES, RawTable
from benchmarks.shared import publish, verdict
from benchmarks.speed_flows import FLOOR, MNAR, measure


def faults(case: RawTable, release: Path) -> tuple[list[str], int, int]:
    """The leaks that were not named; the impossible values; the invented or sloped codes."""
    given, warned = (
        pd.read_csv(case.path, low_memory=False),
        pd.read_parquet(release / "quality.parquet"),
    )
    named = set(warned.query("check in ['leaks_outcome', 'follow_up_time']")["column"])
    impossible = invented = 0
    for path in [release / "imputed.parquet", *release.glob("draws/*/*.parquet")]:
        table = pd.read_parquet(path)
        for name, where in case.impossible.items():
            impossible += (given.eval(where) & given[name].isna() & table[name].notna()).sum()
        for name in case.codes:
            invented += (~table[name].dropna().isin(given[name])).sum()
    if case.outcome:
        terms = pd.read_parquet(release / "coefficients_full.parquet")["term"]
        invented += terms.isin([*case.codes, *(f"log({name})" for name in case.codes)]).sum()
    return [name for name in case.leaks if name not in named], int(impossible), int(invented)


def row(case: RawTable, folder: Path, floor: float) -> dict[str, object]:
    flags = "--outcome", case.outcome, "--positive", case.positive
    out = folder / case.name
    given = flags[: 2 * (bool(case.outcome) + bool(case.positive))]
    floors = measure(folder, *MNAR, "refresh", case.path, "--out", out, *given).seconds / floor
    metrics = json.loads((out / "latest/manifest.json").read_text())["metrics"]
    missed, impossible, invented = faults(case, out / "latest")
    named = f"{len(case.leaks) - len(missed)} of {len(case.leaks)}"
    return {
        "Table": case.name,
        "Rows": f"{metrics['rows']:,}",
        "Floors": f"{floors:.1f}",
        "AUC": f"{metrics['auc']:.3f}" if case.outcome else "",
        "Leaks named": named if case.leaks else "",
        "Impossible fills": impossible if case.impossible else "",
        "Invented codes": invented if case.codes else "",
        "Met": verdict(floors <= case.floors and not (missed or impossible or invented)),
    }


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _, *runs = (measure(folder, sys.executable, "-c", FLOOR).seconds for _ in range(4))
        publish("raw-tables", (row(case, folder, sorted(runs)[1]) for case in RAW_TABLES))


if __name__ == "__main__":
    main()
