"""From a fit's coefficients, which are per SD of the columns that vary, to the published ones."""

from collections.abc import Sequence

import numpy as np

from mnar_kernels.arrays import Floats
from mnar_kernels.regression.terms import Terms
from mnar_kernels.scaling import Scaling


class Units:
    """The `published` terms count X's columns, and have a slope even for a constant one."""

    def __init__(self, working: Terms, scaling: Scaling) -> None:
        self.working, self.scaling = working, scaling
        self.counterparts = {term: term.renumbered(scaling.active) for term in working}
        self.published = Terms(
            len(scaling.constant), map(self.counterparts.__getitem__, working.derived)
        )
        # Of each working coefficient among the published ones.
        self.places = self.published.places(self.counterparts.values())

    def matrix(self) -> Floats:
        """(published, working) which takes the one to the other."""
        matrix = np.zeros((self.published.size, self.working.size))
        for term, span in self.working.items():
            for target, weights in term.in_units(self.scaling).items():
                matrix[self.published[self.counterparts[target]], span] = weights
        return matrix

    def names(self, columns: Sequence[str]) -> list[str]:
        """Of the published coefficients, from those of X's columns."""
        modelled = [*columns]
        for k in self.scaling.logged:
            j, offset = self.scaling.active[k], self.scaling.log_offset[k]
            modelled[j] = f"log({columns[j]}{f' + {offset:g}' if offset else ''})"
        return [name for term in self.published for name in term.names(columns, modelled)]
