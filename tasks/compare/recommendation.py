"""From the trials to a table, a recommendation, and which differences are only noise."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import stats

from mnar_kernels.notes import FELL_BACK, NOT_CONVERGED, Note, not_converged
from tasks.compare.design import TEST_SHARE
from tasks.compare.trials import BASELINE, BASELINES, MISHAPS, Trial
from tasks.wording import listed

KEYS = ["study", "scenario", "method", "metric"]
SCHEMA = pa.schema(
    {
        **dict.fromkeys(KEYS, pa.string()),
        "mean": pa.float64(),
        "sd": pa.float64(),
        "repeats": pa.int64(),
        "reason": pa.string(),
        "recommended": pa.bool_(),
    }
)
# It alone has intervals and draws of its own, so it wins a tie.
DEFAULT = "gaussian"


@dataclass(frozen=True)
class Ranking:
    means: pd.Series  # the best first
    tied: list[str]  # within noise of the best, itself included

    @property
    def best(self) -> str:
        return str(self.means.index[0])


@dataclass(frozen=True)
class Recommendation:
    table: pa.Table
    recommended: str | None
    headlines: list[str]
    failures: list[Note]


def judge(trials: list[Trial]) -> Recommendation:
    """Summarise all the methods' trials, and recommend one method."""
    frame = pd.DataFrame(trials).astype({"value": float})
    mishaps = frame[frame["metric"].isin(MISHAPS)]
    frame = frame.drop(mishaps.index)
    failed = frame.dropna(subset="reason")
    hiding = rank(_scores(frame, "hiding", "error", ["method"]))
    # Test sets overlap, so splits are not independent; this is Nadeau and Bengio's allowance.
    overlap = TEST_SHARE / (1 - TEST_SHARE)
    prediction = rank(_scores(frame, "prediction", "loss", ["method", "scenario"]), overlap)
    decisive = hiding or rank(
        _scores(frame[frame["scenario"] != BASELINE], "prediction", "loss", ["method"]), overlap
    )
    recommended = decisive and (DEFAULT if DEFAULT in decisive.tied else decisive.best)
    summary = (
        frame.groupby(KEYS, sort=False)["value"]
        .agg(mean="mean", sd="std", repeats="count")
        .reset_index()
    )
    rows = pd.concat([summary, failed[[*KEYS, "reason"]].assign(repeats=0)])
    rows = rows.assign(recommended=rows["method"] == recommended)[SCHEMA.names].astype(object)
    return Recommendation(
        pa.Table.from_pylist(rows.where(rows.notna(), None).to_dict("records"), SCHEMA),
        recommended or None,
        _headlines(recommended or None, hiding, prediction, _methods_with(mishaps, FELL_BACK)),
        _failures(failed, _methods_with(mishaps, NOT_CONVERGED)),
    )


def _methods_with(mishaps: pd.DataFrame, kind: str) -> list[str]:
    return list(mishaps["method"][mishaps["metric"] == kind].unique())


def _failures(failed: pd.DataFrame, unconverged: list[str]) -> list[Note]:
    texts = dict.fromkeys(f"{row.method}: {row.reason}" for row in failed.itertuples())
    return [Note(text, "method_failed", "warning") for text in texts] + [
        not_converged(f"Some fits of {method}", "They were scored as they stood.")
        for method in unconverged
    ]


def rank(scores: pd.DataFrame, overlap: float = 0.0) -> Ranking | None:
    """`scores` has a row for each repeat, and lower is better. Ties are by a paired t-test."""
    if scores.empty:
        return None
    means = scores.mean().sort_values(kind="stable")
    behind = scores.sub(scores[means.index[0]], axis=0)
    margin = stats.t.ppf(0.975, len(scores) - 1) * behind.std() * np.sqrt(1 / len(scores) + overlap)
    return Ranking(
        means, [name for name in means.index if behind[name].mean() <= margin[name] + 1e-12]
    )


def _scores(frame: pd.DataFrame, study: str, metric: str, by: list[str]) -> pd.DataFrame:
    """Averaged over whatever is not in `by`. A method that failed anywhere in the study is out."""
    trials = frame[frame["study"] == study]
    trials = trials[
        (trials["metric"] == metric)
        & ~trials["method"].isin(trials.dropna(subset="reason")["method"])
    ]
    names = trials["method"]
    if "scenario" in by:
        names = names.where(names.isin(BASELINES), names + " + " + trials["scenario"])
    return trials.groupby(["repeat", names], sort=False)["value"].mean().unstack()


def _headlines(
    recommended: str | None,
    hiding: Ranking | None,
    prediction: Ranking | None,
    fell_back: list[str],
) -> list[str]:
    lines = [f"We recommend the method {recommended}." if recommended else "Every method failed."]
    if hiding:
        lines.append(
            f"On hidden values, {hiding.best} had the lowest error, {hiding.means.iloc[0]:.2f} on"
            f" average; the highest was {hiding.means.iloc[-1]:.2f}. {_noise(hiding)}"
        )
    if recommended == DEFAULT and (not hiding or hiding.best != DEFAULT):
        lines.append(f"Among equals {DEFAULT} is preferred, as it has its own intervals and draws.")
    if prediction:
        lines.append(
            f"In predicting the outcome, {prediction.best} had the lowest cost,"
            f" {prediction.means.iloc[0]:.3f}; the highest was {prediction.means.iloc[-1]:.3f}."
            f" {_noise(prediction)}"
        )
    if fell_back:
        lines.append(
            f"In some trials {listed(fell_back)} would have filled a column worse than its mean."
            " As in a refresh, a simpler model's fills took their place, and those were scored."
        )
    return [*lines, "Hiding known values cannot prove why the real ones are missing."]


def _noise(ranking: Ranking) -> str:
    others = ranking.tied[1:]
    if not others:
        return "Its lead over every other is larger than the noise."
    if len(ranking.tied) == len(ranking.means):
        return "All the differences are within noise."
    if len(others) > 5:
        return f"{len(others)} of the {len(ranking.means) - 1} others are within noise of it."
    return f"Its lead over {listed(others)} is within noise."
