"""Odds ratios in units that mean something, and their places on the forest plot."""

from dataclasses import dataclass

import numpy as np

from expectations.spec import Spec
from expectations.words import label
from tasks.release.results import Results
from tasks.risk.model import coefficient_table

# An interval wider than this runs off the plot's edge; its figures are beside it all the same.
WIDEST = 30.0
_MARKS = np.array([1 / 30, 0.1, 0.2, 0.5, 0.7, 1, 1.5, 2, 5, 10, 30])

Interval = tuple[float, float, float]  # estimate, lower, upper


@dataclass(frozen=True)
class Increment:
    """How much of a term one odds ratio is for."""

    size: float
    words: str


@dataclass(frozen=True)
class OddsRatio:
    term: str
    per: str
    selected: Interval | None
    full: Interval
    penalised: bool


def increments(results: Results) -> dict[str, Increment]:
    assert results.risk
    risk, found = results.risk.model, {}
    for row in coefficient_table(risk, risk.selection.full_model).to_pylist()[1:]:
        term, name = row["term"], row["column"]
        column, encoded = results.spec.columns[name], risk.encoding[name]
        unit = f" {column.unit}" if column.unit else ""
        if term == f"{name} was missing":
            found[term] = Increment(1.0, "against recorded")
        elif encoded.classes is not None and column.levels:
            found[term] = Increment(1.0, f"against {label(column.levels[encoded.reference])}")
        elif column.transform == "log":
            found[term] = Increment(float(np.log(2)), "per doubling")
        elif column.odds_per:
            found[term] = Increment(column.odds_per, f"per {column.odds_per:g}{unit}")
        else:
            sd = float(
                np.nanstd(results.patients.values[:, list(results.spec.modelled).index(name)])
            )
            found[term] = Increment(sd, f"per SD ({float(f'{sd:.3g}'):g}{unit})")
    return found


def odds_ratios(results: Results) -> list[OddsRatio]:
    """The selected terms first, strongest first; then those that selection dropped."""
    assert results.risk
    risk, per = results.risk.model, increments(results)
    kept, full = (
        {row["term"]: row for row in coefficient_table(risk, model).to_pylist()[1:]}
        for model in (risk.selection.model, risk.selection.full_model)
    )

    def interval(row: dict[str, float], increment: Increment) -> Interval:
        a, b, c = (
            float(np.exp(min(row[k] * increment.size, 700))) for k in ("estimate", "lower", "upper")
        )
        return a, b, c

    found = [
        OddsRatio(
            _titled(t, row["column"], results.spec),
            per[t].words,
            interval(kept[t], per[t]) if t in kept else None,
            interval(row, per[t]),
            row["penalised"],
        )
        for t, row in full.items()
    ]
    return sorted(found, key=lambda r: (not r.selected, -abs(np.log((r.selected or r.full)[0]))))


def _titled(term: str, name: str, spec: Spec) -> str:
    """The term, with its column's label in place of its name."""
    opening = "log(" if term.startswith(f"log({name}") else ""
    return opening + term.removeprefix(opening).replace(name, spec.title(name), 1)


@dataclass(frozen=True)
class Axis:
    """Logarithmic, and always holding 1."""

    low: float
    high: float

    @classmethod
    def holding(cls, ratios: list[OddsRatio]) -> "Axis":
        ends = [end for ratio in ratios if ratio.selected for end in (*ratio.selected, *ratio.full)]
        low, high = max(min([0.7, *ends]), 1 / WIDEST), min(max([1.5, *ends]), WIDEST)
        return cls(low / 1.08, high * 1.08)

    def place(self, ratio: float) -> float:
        """In percent of the plot's width."""
        return round(
            float(np.interp(np.log(max(ratio, 1e-300)), np.log([self.low, self.high]), [0, 100])), 1
        )

    @property
    def ticks(self) -> list[tuple[float, str]]:
        ticks = [(self.place(1), "1")]
        for mark in sorted(_MARKS, key=lambda mark: mark in (0.7, 1.5)):
            if self.low < mark < self.high and all(
                abs(self.place(mark) - p) > 12 for p, _ in ticks
            ):
                ticks.append((self.place(mark), f"{mark:.2g}"))
        return ticks
