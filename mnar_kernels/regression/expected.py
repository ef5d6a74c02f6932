"""The expected value of every term in a block of patients, given what was observed of them."""

from typing import NamedTuple

import numpy as np

from mnar_kernels.arrays import Floats, Ints
from mnar_kernels.gaussian.conditioning import Conditional, Gaussian, condition
from mnar_kernels.regression.blocks import Block
from mnar_kernels.regression.points import Points
from mnar_kernels.regression.terms import Terms


class ExpectedTerms(NamedTuple):
    """Under one Gaussian."""

    given: Conditional
    design: Floats  # (n, coefficients)
    terms: Terms
    # With splines, the rows above are these points, each with its share of a patient.
    points: Points | None = None
    weights: Floats | None = None

    @property
    def covariates(self) -> slice:
        return self.terms.covariates

    @property
    def owner(self) -> Ints | slice:
        """Each row's patient."""
        return self.points.owner if self.points else slice(None)

    def predictor(self, beta: Floats) -> tuple[Floats, Floats, Floats]:
        """The linear predictor's mean (n,) and variance (n,), and u = Cβ (n, p)."""
        slopes = beta[self.covariates]
        reach = self.given.times(slopes)
        return self.design @ beta, np.maximum(reach @ slopes, 0.0), reach

    def patients(self, block: Block) -> Conditional:
        """The block's covariates, with one row for each patient."""
        return condition(self.given.model, block.rows) if self.points else self.given


class Setting(NamedTuple):
    """All that a block's expected terms depend on."""

    model: Gaussian
    shifts: Floats  # (p,) added to each column's shifted gaps
    terms: Terms
    placed_by: Gaussian | None = None  # it decides where the points lie; by default `model` does
    centre_means: Floats | None = None  # (centres, p) added to the gaps of each one's patients

    def expected(self, block: Block) -> ExpectedTerms:
        model, terms, rows, points = self.model, self.terms, block.rows, block.points
        if terms.spline_bases and not points:
            points = Points.place(self.placed_by or model, rows, terms.spline_columns)
        given = condition(model, points.rows if points else rows)
        design = np.empty((len(given.residual), terms.size))
        found = ExpectedTerms(
            given, design, terms, points, points.weights(given) if points else None
        )
        Z, owner, shifted = design[:, terms.covariates], found.owner, block.shifted
        np.add(given.residual, model.row_means(given.rows.missing), out=Z)
        for k in np.flatnonzero(self.shifts):
            Z[:, k] += self.shifts[k] * shifted[owner, k]
        if (moves := self._moves(block)) is not None:
            Z += moves[owner]
        terms.complete(design, rows.missing[owner])
        return found

    def _moves(self, block: Block) -> Floats | None:
        """(n, p) of the gaps, by the patient's centre and by whatever else is known."""
        if self.centre_means is None or block.centres is None or not block.rows.batches:
            return block.moves
        by_centre: Floats = self.centre_means[block.centres] * block.rows.missing
        return by_centre if block.moves is None else by_centre + block.moves
