"""The working scale: varying columns only, logged where asked, then standardised."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mnar_kernels.arrays import Floats, Ints, observed_columns
from mnar_kernels.notes import Note


@dataclass(frozen=True)
class Scaling:
    """Maps a table of P columns to the p of them that a model can use."""

    active: Ints  # (p,) positions of the columns that vary
    constant: Floats  # (P,) the value of a constant column, NaN for any other
    log_offset: Floats  # (p,) c in log(x + c), NaN where no log is taken
    log_floor: Floats  # (p,) keeps a zero in new rows finite
    centre: Floats  # (p,)
    scale: Floats  # (p,)
    observed_mean: Floats  # (p,) on the working scale

    @classmethod
    def fit(
        cls, X: Floats, log: Sequence[int] = (), *, center: bool = True, scale: bool = True
    ) -> "Scaling":
        constant, found = np.full(X.shape[1], np.nan), {}
        for j, values in enumerate(observed_columns(X, range(X.shape[1]))):
            low, high = np.array([values.min(), values.max()] if values.size else [np.nan] * 2)
            if not high - low > 1e-13 * max(abs(low), abs(high)):
                constant[j] = low
                continue
            offset, floor = log_constants(values) if j in log else (np.nan, 0.0)
            values = np.log(np.maximum(values + offset, floor)) if j in log else values
            found[j] = offset, floor, values.mean(), values.std() if scale else 1.0
        active, p = np.array([*found], dtype=np.intp), len(found)
        offsets, floors, means, spread = np.reshape([*found.values()], (p, 4)).T.copy()
        centre = means if center else np.zeros(p)
        return cls(active, constant, offsets, floors, centre, spread, (means - centre) / spread)

    @property
    def logged(self) -> Ints:
        return np.flatnonzero(~np.isnan(self.log_offset))

    def among_active(self, columns: Sequence[int]) -> list[int]:
        """Working positions of those of `columns` that vary."""
        place = {j: k for k, j in enumerate(self.active.tolist())}
        return [place[j] for j in columns if j in place]

    def encode(self, X: Floats) -> Floats:
        Z = X.take(self.active, axis=1)
        k = self.logged
        Z[:, k] = np.log(np.maximum(Z[:, k] + self.log_offset[k], self.log_floor[k]))
        Z -= self.centre
        Z /= self.scale
        return Z

    def encode_column(self, values: Floats, k: int) -> Floats:
        """Values of working column `k` on the working scale."""
        if not np.isnan(self.log_offset[k]):
            values = np.log(np.maximum(values + self.log_offset[k], self.log_floor[k]))
        z: Floats = (values - self.centre[k]) / self.scale[k]
        return z

    def decode(self, z: Floats, k: int) -> Floats:
        """Values of working column `k` in the data's units."""
        values: Floats = z * self.scale[k] + self.centre[k]
        return values if np.isnan(self.log_offset[k]) else np.exp(values) - self.log_offset[k]

    def with_constants(self, X: Floats) -> Floats:
        """A copy of X in which the gaps of constant columns take the constant."""
        return np.where(np.isnan(X), self.constant, X)

    def notes(self, names: Sequence[object]) -> list[Note]:
        """One for each column that does not vary."""
        notes = []
        for j in sorted(set(range(len(names))) - set(self.active.tolist())):
            empty = np.isnan(self.constant[j])
            text = f"{names[j]} {'has no values' if empty else 'is constant'}"
            kind = "empty_column" if empty else "constant_column"
            notes.append(Note(f"{text} and stays out of the model.", kind, column=str(names[j])))
        return notes


def log_constants(values: Floats) -> tuple[float, float]:
    """The offset and floor of log(max(x + offset, floor)) for these observed values.

    A column with zeros is moved by the 5th percentile of its positive values: a smaller
    offset would turn each zero into an extreme outlier.
    """
    if values.min() < 0:
        raise ValueError("A column with negative values cannot be log-transformed.")
    positive = values[values > 0]
    offset = float(f"{np.quantile(positive, 0.05):.2g}") if values.min() == 0 else 0.0
    return offset, float(10.0 ** np.floor(np.log10(positive.min() / 2)))
