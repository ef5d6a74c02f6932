"""Large synthetic extracts."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from mnar_kernels import ampute
from mnar_kernels.arrays import Floats

PART_ROWS = 250_000


def _measurements(rng: np.random.Generator, n: int, p: int, rank: int) -> tuple[Floats, Floats]:
    """Correlated columns off zero, and an outcome that depends on the first eight."""
    loadings = np.random.default_rng(0).normal(size=(rank, p)) / np.sqrt(rank)
    table = rng.normal(size=(n, rank)) @ loadings + 0.8 * rng.normal(size=(n, p))
    outcome = table[:, :8] @ np.resize([0.6, -0.4], 8) + rng.logistic(size=n) > 2
    return table * 10 + 100, outcome.astype(float)


def long_table(n: int, seed: int = 1) -> tuple[Floats, Floats, Floats]:
    """20 columns, 12 incomplete and the first three self-masked; their truth; the outcome."""
    rng = np.random.default_rng(seed)
    truth, outcome = _measurements(rng, n, 20, 5)
    X = ampute(truth, range(3), 0.25, "logistic", slope=2, random_state=rng)
    X[:, 3:12][rng.random((n, 9)) < 0.15] = np.nan
    return X, truth, outcome


def write_long(folder: Path, n: int) -> tuple[Path, Path]:
    """A partitioned extract, and its spec."""
    (folder / "extract").mkdir(parents=True)
    for part, first in enumerate(range(0, n, PART_ROWS)):
        X, _, outcome = long_table(min(PART_ROWS, n - first), seed=part + 1)
        pq.write_table(_table(X, outcome, first), folder / "extract" / f"part-{part}.parquet")
    columns = {j: 'missing = "mnar"' if j < 3 else "" for j in range(20)}
    return folder / "extract", _write_spec(folder, columns)


def write_wide(folder: Path) -> tuple[Path, Path]:
    """20,000 × 250: ten sections of the form, each missing in 20% of rows, and 2% scattered."""
    rng = np.random.default_rng(1)
    X, outcome = _measurements(rng, 20_000, 250, 15)
    sections = (rng.random((len(X), 10)) < 0.2)[:, np.arange(250) % 10]
    X[sections | (rng.random(X.shape) < 0.02)] = np.nan
    folder.mkdir(parents=True)
    pq.write_table(_table(X, outcome, 0), folder / "extract.parquet")
    columns = {j: "predictor = false" if j >= 30 else "" for j in range(250)}
    return folder / "extract.parquet", _write_spec(folder, columns)


def _table(X: Floats, outcome: Floats, first: int) -> pa.Table:
    frame = pd.DataFrame(X.round(2)).add_prefix("x")
    return pa.table(frame.assign(id=first + np.arange(len(X)), outcome=outcome.astype(int)))


def _write_spec(folder: Path, columns: dict[int, str]) -> Path:
    blocks = [
        f'[columns.x{j}]\ntype = "continuous"\nrange = [0, 200]\n{more}\n'
        for j, more in columns.items()
    ]
    (folder / "spec.toml").write_text('id = "id"\noutcome = "outcome"\n' + "".join(blocks))
    return folder / "spec.toml"
