"""What the benchmarks share: the real tables, parallel runs, timing and the page of figures."""

import os
import re
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from sklearn.utils.parallel import Parallel, delayed

ROOT = Path(__file__).parents[1]
SHARED = Path(os.environ.get("MNAR_SHARED", ROOT.parent / "shared"))
FIGURES = ROOT / "docs" / "figures.md"

T = TypeVar("T")


def real_table(name: str) -> pd.DataFrame:
    path = SHARED / "data" / f"{name}.parquet"
    if not path.exists():
        raise SystemExit(f"{path} is absent. Set MNAR_SHARED; docs/figures.md names the sources.")
    return pd.read_parquet(path)


def in_parallel(function: Callable[..., T], calls: Iterable[tuple[Any, ...]]) -> list[T]:
    """One process a core, each with a single BLAS thread."""
    with warnings.catch_warnings(action="ignore"):
        return list(Parallel(n_jobs=-1)(delayed(function)(*arguments) for arguments in calls))


class Timed(NamedTuple):
    seconds: float
    result: Any = None


def race(functions: Sequence[Callable[[], object]], repeats: int) -> list[Timed]:
    """The median time of each function. All run equally often, and in turn."""
    runs: list[list[Timed]] = [[] for _ in functions]
    for _ in range(repeats):
        for times, function in zip(runs, functions, strict=True):
            started = time.perf_counter()
            with warnings.catch_warnings(action="ignore"):
                result = function()
            times.append(Timed(time.perf_counter() - started, result))
    return [sorted(times, key=lambda run: run.seconds)[len(times) // 2] for times in runs]


def comparison(
    case: str,
    against: str,
    ours: Timed,
    peer: Timed,
    accuracy: str = "",
    *,
    at_most: float = 0,
    faster: float = 0,
) -> dict[str, object]:
    """A row of a table of times. The target is a cost of `at_most` times, or `faster` times."""
    ratio = ours.seconds / peer.seconds if at_most else peer.seconds / ours.seconds
    return {
        "Case": case,
        "Against": against,
        "Seconds": " against ".join(f"{float(f'{t.seconds:.3g}'):,g}" for t in (ours, peer)),
        "Ratio": f"{ratio:.3g} times {'the cost' if at_most else 'faster'}",
        "Target": f"at most {at_most:g}" if at_most else f"at least {faster:g}" if faster else "",
        "Met": verdict(ratio <= at_most if at_most else ratio >= faster)
        if at_most or faster
        else "",
        "Accuracy": accuracy,
    }


def markdown(rows: Iterable[dict[str, object]]) -> str:
    listed = list(rows)
    header = list(dict.fromkeys(name for row in listed for name in row))
    lines: list[Sequence[object]] = [
        header,
        ["---"] * len(header),
        *([row.get(n, "") for n in header] for row in listed),
    ]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def verdict(met: bool | np.bool_) -> str:
    return "yes" if met else "**no**"


def publish(section: str, rows: Iterable[dict[str, object]]) -> None:
    """Print a table, and put it between the section's markers in the page of figures."""
    table = markdown(rows)
    print(f"\n{section}\n{table}", flush=True)
    block = f"<!-- {section} -->\n{table}\n<!-- end -->"
    marked = re.compile(rf"<!-- {re.escape(section)} -->.*?<!-- end -->", re.DOTALL)
    page, found = marked.subn(lambda _: block, FIGURES.read_text("utf-8"))
    FIGURES.write_text(page if found else f"{page}\n{block}\n", "utf-8")
