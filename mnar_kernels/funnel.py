"""Compares each centre's observed events O with the E that its patients' risks add up to.

With V the variance of O - E, the ratio O/E is as precise as a Poisson count with mean e = E²/V.
On the scale of roots, with s the SD that overdispersion adds (Spiegelhalter, 2005),

    z = 2 (√(e O/E + ½) - √e) / √(1 + 4 e s²).

The half brings z close to the count's exact mid-p value, even where there is no event.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import optimize

from mnar_kernels.arrays import Floats

# Fewer centres cannot tell overdispersion from one that stands out.
LEAST_CENTRES = 10
# The outer tenths of the z are drawn in, which leaves a normal's mean square at this.
WINSORISED, MEAN_SQUARE = 0.1, 0.6787
WIDEST = 10.0


class Funnel(NamedTuple):
    overdispersion: float = 0.0  # s

    @classmethod
    def fit(cls, ratios: Floats, events: Floats) -> Self:
        """`events` are the effective e. The estimate is Paule and Mandel's, made robust."""

        def excess(spread: float) -> float:
            z = cls(spread).z(ratios, events)
            z = np.clip(z, *np.quantile(z, [WINSORISED, 1 - WINSORISED]))
            return float(z @ z / MEAN_SQUARE - (len(z) - 1))

        if len(ratios) < LEAST_CENTRES or excess(0.0) <= 0:
            return cls()
        return cls(optimize.brentq(excess, 0.0, WIDEST) if excess(WIDEST) < 0 else WIDEST)

    def z(self, ratios: Floats, events: Floats) -> Floats:
        return (np.sqrt(events * ratios + 0.5) - np.sqrt(events)) / self._sd(events)

    def limit(self, events: Floats, z: float) -> Floats:
        """The ratio that would have this z."""
        root = np.maximum(np.sqrt(events) + z * self._sd(events), 0)
        return np.maximum(root**2 - 0.5, 0) / events

    def end(self, ratios: Floats, events: Floats, z: float) -> Floats:
        """Of each ratio's interval, which leaves out one just where it passes a limit."""
        root = np.maximum(np.sqrt(events * ratios + 0.5) + z * self._sd(events), 0)
        return root**2 / events

    def _sd(self, events: Floats) -> Floats:
        return np.sqrt(1 / 4 + events * self.overdispersion**2)


class MeanFunnel(Funnel):
    """The same for each centre's mean residual, and one over its variance."""

    def z(self, ratios: Floats, events: Floats) -> Floats:
        return ratios / self._sd(events)

    def limit(self, events: Floats, z: float) -> Floats:
        return z * self._sd(events)

    def end(self, ratios: Floats, events: Floats, z: float) -> Floats:
        return ratios + z * self._sd(events)

    def _sd(self, events: Floats) -> Floats:
        return np.sqrt(1 / events + self.overdispersion**2)
