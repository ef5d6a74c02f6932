"""Whether an extract has enough outcomes for its kind of model, counted batch by batch."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import stats

from expectations.spec import Spec
from expectations.suite import Check, Severity, count_check, event_check
from tasks.ingest.extract import Extract
from tasks.ingest.follow_up import causes

# The share without a follow-up time may differ by this much between the patients with an event and
# the censored ones before it is a warning, if that is beyond chance, and before it is a refusal.
UNEVEN, ONE_SIDED, CHANCE = 0.1, 0.5, 1e-3


@dataclass
class OutcomeCounts:
    spec: Spec
    counts: Counter[str] = field(default_factory=Counter)
    values: set[float] = field(default_factory=set)  # a few of a number's
    longest: float = 0.0  # follow-up

    def add(self, batch: Extract) -> None:
        outcome, time = batch.outcomes()
        known = ~np.isnan(outcome)
        marks = {"known": known, "events": outcome == 1, "others": outcome == 0}
        if time is not None and (horizon := self.spec.model.horizon):
            marks["by horizon"] = (outcome == 1) & (time <= horizon)
            marks["followed"] = known & (time >= horizon) & ~marks["by horizon"]
            self.longest = float(time[known].max(initial=self.longest))
        if time is not None:
            name, timed = self.spec.outcome or "", batch.cells[self.spec.time or ""]
            ends = causes(batch.cells[name], self.spec.columns[name])
            for side, rows in (("censored", ends == 0), ("ended", ends > 0)):
                marks |= {side: rows, f"{side} untimed": rows & ~known}
                marks[f"{side} at zero"] = rows & (time == 0)
            marks["no status"] = np.isnan(ends) & ~np.isnan(timed.values)
        self.counts.update({name: int(own.sum()) for name, own in marks.items()})
        self.values |= {*np.unique(outcome[known])[:3].tolist()}

    def merge(self, other: "OutcomeCounts") -> None:
        self.counts.update(other.counts)
        self.values, self.longest = self.values | other.values, max(self.longest, other.longest)

    def checks(self) -> Iterator[tuple[Check, list[int]]]:
        """Each with the counts that it runs on."""
        spec, counts = self.spec, self.counts
        name, least = spec.outcome or "", max(spec.model.min_events, spec.model.folds)
        if spec.family == "logistic":
            both = [counts["others"], counts["events"]]
            yield event_check(spec, *both), both
        elif spec.family == "linear":
            failure = (
                f"only {counts['known']:,} rows have an outcome, and a model needs {2 * least}."
            )
            yield count_check("enough_outcomes", name, 2 * least, failure), [counts["known"]]
            failure = (
                "the outcome has fewer than three different values, so it is no quantity."
                " For a yes or no, leave out the family."
            )
            yield count_check("outcome_varies", name, 3, failure), [len(self.values)]
        else:
            failure = f"it has {counts['events']:,} events, and a Cox model needs at least {least}."
            yield count_check("enough_events", name, least, failure), [counts["events"]]
            yield from (lopsided := [*self._lopsided()])
            refused = any(check.severity == "critical" for check, _ in lopsided)
            if counts["events"] >= least and not refused:
                yield from self._horizon_checks(least)

    def _lopsided(self) -> Iterator[tuple[Check, list[int]]]:
        """A failing check if the rows that cannot be trained on are mostly of one outcome."""
        counts, time, outcome = self.counts, self.spec.time or "", self.spec.outcome or ""
        sizes, lacking, zeros = (
            np.array([counts[f"censored{what}"], counts[f"ended{what}"]])
            for what in ("", " untimed", " at zero")
        )
        if -np.diff(zeros / np.maximum(sizes, 1))[0] >= ONE_SIDED:  # so zero stands for no time
            lacking[0] += zeros[0]
        if not sizes[0] and counts["no status"] > UNEVEN * sizes[1]:
            failure = (
                f"it is empty in {counts['no status']:,} rows that have a time, and nobody is"
                " censored, so only patients with an event would be trained on. If a blank means"
                " no event, say so with blank_means."
            )
            yield count_check("censored_recorded", outcome, 1, failure), [0]
        shares = lacking / np.maximum(sizes, 1)
        if not sizes.all() or np.ptp(shares) < UNEVEN:
            return
        if stats.fisher_exact([lacking, sizes - lacking]).pvalue < CHANCE:
            failure = (
                f"it is empty or zero for {shares[0]:.0%} of the censored patients, and empty for"
                f" {shares[1]:.0%} of those with an event. Without such rows every risk is too"
                f" {'high' if shares[0] > shares[1] else 'low'}. Give each patient the time of the"
                " event or of the last contact."
            )
            severity: Severity = "critical" if np.ptp(shares) >= ONE_SIDED else "warning"
            yield count_check("time_for_every_outcome", time, 1, failure, severity), [0]

    def _horizon_checks(self, least: int) -> Iterator[tuple[Check, list[int]]]:
        name, horizon, counts = self.spec.time or "", self.spec.model.horizon, self.counts
        failure = (
            f"the horizon, {horizon:g}, is beyond the follow-up, which ends at {self.longest:g}."
            " Choose a shorter one, in the same unit as this column."
        )
        yield count_check("horizon_in_follow_up", name, 1, failure), [counts["followed"]]
        failure = (
            f"only {counts['by horizon']:,} events come by the horizon, {horizon:g}, and risks"
            f" need {least}. Choose a longer one, in the same unit as this column."
        )
        yield count_check("events_by_horizon", name, least, failure), [counts["by horizon"]]
        if counts["followed"]:
            failure = (
                f"follow-up reaches the horizon, {horizon:g}, for only {counts['followed']:,} of"
                " the patients, so the risks and their validation are unsure. Choose a shorter one."
            )
            check = count_check("followed_to_horizon", name, least, failure, "warning")
            yield check, [counts["followed"]]
