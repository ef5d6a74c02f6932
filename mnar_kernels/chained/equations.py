"""One column's conditional model. Each kind is fitted to the observed rows, and draws the gaps."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from mnar_kernels.arrays import Floats, Ints
from mnar_kernels.chained.choosing import choose_by_logs, match
from mnar_kernels.chained.intercepts import redrawn_levels, redrawn_log_odds
from mnar_kernels.chained.linear import Normal, OutcomeLogs, RowMoments, fit_normal
from mnar_kernels.chained.multinomial import Fit, fit_multinomial, log_chances, prior_precision
from mnar_kernels.chained.outcome import OutcomeModel
from mnar_kernels.chained.support import Support
from mnar_kernels.chained.working import Working
from mnar_kernels.gaussian.drawing import choose
from mnar_kernels.samples import FOR_QUANTILES, sample_of
from mnar_kernels.shift.distribution import tilted

FOR_NUMBERS = ("normal", "donors")
FOR_LEVELS = ("logistic", "multinomial", "ordered")
# A stratum of the outcome supplies its gaps' donors if it has this many.
STRATUM_DONORS = 20
# It is split by the conditional variance where that varies by twice BAND_SPREAD, as a share.
MAX_BANDS, BAND_DONORS, BAND_SPREAD = 4, 300, 0.02
# In residual SDs. A follower still reaches the means through the outcome, and where they are all
# but tied, its stand-in alone would choose the donors. This much noise drowns that.
BLUR = 0.1
# In SDs beyond the observed values. Only an absurd predictor sends a normal draw further.
REACH = 2.0
# The log-weight of a class that no row to learn from has.
NEVER = -1e4


class DrawContext(NamedTuple):
    """What an equation needs for one draw of some gaps."""

    table: Working
    rows: Ints
    weights: Floats  # (n,)
    outcome: OutcomeModel | None
    rng: np.random.Generator


class GapDraws(NamedTuple):
    features: Floats  # (features, rows) on the working scale
    values: Floats  # (rows,) in the data's units, or the classes of a category
    chances: Floats | None = None  # (classes, rows) as logarithms


@dataclass(frozen=True)
class Equation:
    """`columns` are one number, or a category's indicators. `features` are theirs."""

    columns: list[int]
    features: Ints
    predictors: Ints
    method: str
    reason: str  # why it has this method
    converged: bool = field(default=True, kw_only=True)
    # (classes, centres) their intercepts
    effects: Floats | None = field(default=None, kw_only=True)

    def draw(self, context: DrawContext) -> tuple[Self, GapDraws]:
        """The equation as it was refitted, and the draws."""
        raise NotImplementedError

    def shifted(self, drawn: GapDraws, shifts: Floats, rng: np.random.Generator) -> Floats:
        """The draws' values after each row's shift, in SDs or in log odds."""
        raise NotImplementedError

    def nearest(self, values: Floats) -> Floats:
        """`GapDraws.values`, from values of its one column that were drawn in another way."""
        raise NotImplementedError

    def in_units(self, values: Floats) -> Floats:
        """(rows, columns) from `GapDraws.values`."""
        raise NotImplementedError

    def _informed_by(self, outcome: OutcomeModel | None) -> OutcomeModel | None:
        return outcome if outcome and outcome.depends_on(self.features) else None


@dataclass(frozen=True)
class NumberEquation(Equation):
    """A normal regression, whose gaps take a draw from it or a donor's value."""

    support: Support
    model: Normal | None = None
    has_followers: bool = False  # some column's condition or formula rests on it

    def draw(self, context: DrawContext) -> tuple[Self, GapDraws]:
        table, (feature,) = context.table, self.features
        known = table.learning(self.columns[0])
        x, U = table.features[feature, known], table.part(self.predictors, context.rows)
        before = table.offsets(self.effects, known)[0]
        model, observed = fit_normal(
            table.part(self.predictors, known),
            x - before,
            context.weights[known],
            self._likelihood(context, known, before),
            self.model,
        )
        residuals = x - before - observed.means
        effects = redrawn_levels(
            table, known, self.effects, residuals, observed.shares, model.sd, context.rng
        )
        offsets = table.offsets(effects, context.rows)[0]
        likelihood = self._likelihood(context, context.rows, offsets)
        if self.method == "normal":
            z = model.draw(U, likelihood, context.rng) + offsets
            values = self.support.possible(np.clip(z, x.min() - REACH, x.max() + REACH))
        else:
            wanted, moved = model.moments(U, likelihood), table.offsets(effects, known)[0] - before
            observed.means[:] += before + observed.shares * moved
            wanted.means[:] += offsets
            for means in (observed.means, wanted.means) if self.has_followers else ():
                means += BLUR * model.sd * context.rng.standard_normal(len(means))
            values = table.data[_donors(context, known, observed, wanted), self.columns[0]]
        features = table.layout.encoded(feature, values)[None]
        return replace(self, model=model, effects=effects), GapDraws(features, values)

    def shifted(self, drawn: GapDraws, shifts: Floats, rng: np.random.Generator) -> Floats:
        values, rows = drawn.values.copy(), shifts != 0
        values[rows] = self.support.shifted(values[rows], shifts[rows], rng)
        return values

    def nearest(self, values: Floats) -> Floats:
        return self.support.possible(self.support.working(values))

    def in_units(self, values: Floats) -> Floats:
        return values[:, None]

    def _likelihood(self, context: DrawContext, rows: Ints, offsets: Floats) -> OutcomeLogs | None:
        """Of the outcome, at values from which the centres' `offsets` were taken."""
        if (outcome := self._informed_by(context.outcome)) is None:
            return None
        table, features, offsets = context.table, self.features, np.broadcast_to(offsets, len(rows))

        def logs(x: Floats, block: slice) -> Floats:
            tried = x if table.centres is None else x + offsets[block]
            return outcome.log_likelihoods(table, rows[block], features, tried[:, None])

        return OutcomeLogs(logs, outcome.quadrature)


def _donors(context: DrawContext, known: Ints, observed: RowMoments, wanted: RowMoments) -> Ints:
    """A row for each gap. Sharing its outcome keeps the column's shape within each outcome."""
    offered, needed = (
        context.outcome.strata(context.table, rows) if context.outcome else np.zeros(len(rows), int)
        for rows in (known, context.rows)
    )
    donors = np.empty(len(context.rows), np.intp)
    for stratum in np.flatnonzero(np.bincount(needed)):
        pool, gaps = np.flatnonzero(offered == stratum), np.flatnonzero(needed == stratum)
        pool = pool if len(pool) >= STRATUM_DONORS else np.arange(len(known))
        for part, takers in _bands(pool, gaps, observed.shares, wanted.shares):
            rows = known[part]
            found = match(
                observed.means[part], wanted.means[takers], context.weights[rows], context.rng
            )
            donors[takers] = rows[found]
    return donors


def _bands(
    pool: Ints, gaps: Ints, known_shares: Floats, gap_shares: Floats
) -> list[tuple[Ints, Ints]]:
    """Donors and gaps of like variance. The outcome tells most where it was least certain."""
    offered, wanted = known_shares[pool], gap_shares[gaps]
    size = min(MAX_BANDS, len(pool) // BAND_DONORS, int(offered.std() / BAND_SPREAD))
    if size < 2:
        return [(pool, gaps)]
    cuts = np.quantile(sample_of(offered, FOR_QUANTILES), np.arange(1, size) / size)
    first, second = (np.sum(shares > cuts[:, None], axis=0) for shares in (offered, wanted))
    bands = [(pool[first == k], gaps[second == k]) for k in range(size)]
    return bands if min(len(part) for part, _ in bands) >= STRATUM_DONORS else [(pool, gaps)]


@dataclass(frozen=True)
class LevelEquation(Equation):
    """A logistic regression of a category's class. Class k sets its indicator k, counted from 1."""

    values: Floats  # (2, columns) each indicator's two values, in the data's units
    fit: Fit | None = None

    def draw(self, context: DrawContext) -> tuple[Self, GapDraws]:
        table, known = context.table, context.table.learning(self.columns[0])
        classes, size = table.classes(self.features)[known], len(self.features) + 1
        low, high = table.layout.ends[:, self.features]
        tried = np.where(np.eye(size)[:, 1:], high, low).astype(np.float32)[:, :, None]
        absent = np.where(np.bincount(classes, minlength=size), 0, NEVER).astype(np.float32)
        outcome = self._informed_by(context.outcome)

        def offsets(rows: Ints) -> Floats:
            if outcome is None:
                return absent[:, None]
            return absent[:, None] + outcome.log_likelihoods(table, rows, self.features, tried)

        units = table.layout.units(self.predictors[1:])
        U, effects, fixed = table.part(self.predictors, known), self.effects, offsets(known)
        fit = fit_multinomial(
            U,
            classes,
            context.weights[known],
            prior_precision(units, size, ordered=self.method == "ordered"),
            self.fit,
            fixed + table.offsets(effects, known),
        )
        if table.centres is not None:
            effects = redrawn_log_odds(
                table.no_effects(size) if effects is None else effects,
                table.centres[known],
                classes,
                lambda tried: log_chances(fit.coefficients, U, fixed + table.offsets(tried, known)),
                context.rng,
            )
        added = offsets(context.rows) + table.offsets(effects, context.rows)
        logs = log_chances(fit.coefficients, table.part(self.predictors, context.rows), added)
        chosen = choose_by_logs(logs, context.rng)
        refitted = replace(self, fit=fit, converged=fit.converged, effects=effects)
        return refitted, GapDraws(tried[chosen, :, 0].T, chosen.astype(float), logs)

    def shifted(self, drawn: GapDraws, shifts: Floats, rng: np.random.Generator) -> Floats:
        assert drawn.chances is not None
        values, rows = drawn.values.copy(), shifts != 0
        chances = np.exp(drawn.chances[:, rows].T.astype(float))
        chances /= chances.sum(axis=1, keepdims=True)
        values[rows] = choose(tilted(chances, shifts[rows]) * (chances > 0), rng)
        return values

    def nearest(self, values: Floats) -> Floats:
        return 1.0 * (values > self.values[:, 0].mean())

    def in_units(self, values: Floats) -> Floats:
        low, high = self.values
        return np.where(values[:, None] == np.arange(1, len(self.columns) + 1), high, low)
