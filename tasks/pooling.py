"""Runs one analysis on each of a release's draws, and combines the results by Rubin's rules."""

import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from expectations.errors import UsageError, suggestion
from expectations.spec import Spec
from expectations.words import key
from mnar_kernels import PooledTest, draws_needed, pool, pooled_test
from mnar_kernels.arrays import Floats
from tasks.release.releases import Release
from tasks.release.stored_draws import draws_of
from tasks.wording import listed

Analysis = str | Callable[[pd.DataFrame], Any]
Place = str | os.PathLike[str]
MODELS = ("ols", "logit", "probit", "poisson", "negativebinomial", "phreg")
QUOTING = 'A name with spaces or dots is written as Q("name").'


class _Fit(NamedTuple):
    """One draw's analysis."""

    terms: list[str]
    estimates: Floats
    covariance: Floats  # NaN off the diagonal, where only variances were given
    df: float
    rows: float  # that it used, if it says


def pool_draws(
    release: Place, analysis: Analysis, *, model: str | None = None, level: float = 0.95
) -> pd.DataFrame:
    """A row for each term, with its estimate, interval and fraction of missing information.

    Parameters
    ----------
    release : a release's folder, or an output folder to mean its latest.
    analysis : a statsmodels formula, or a function of one draw as a DataFrame. The function returns
        a statsmodels result, or estimates and their variances or covariance matrix.
    model : what fits a formula. By default it is "phreg" for the release's follow-up time,
        "logit" for a response of two values, and otherwise "ols".
    level : of the intervals.
    """
    if not 0 < level < 1:
        raise UsageError(f"level must lie between 0 and 1, not {level}.")
    fits = _fits(release, analysis, model)
    variances = [fit.covariance.diagonal() for fit in fits]
    pooled = pool([fit.estimates for fit in fits], variances, min(fit.df for fit in fits), level)
    table = pd.DataFrame(pooled._asdict(), index=pd.Index(fits[0].terms, name="term"))
    table["draws_needed"] = draws_needed(pooled.fraction_missing).astype(int)
    table["rows"] = np.mean([fit.rows for fit in fits])
    first = ["estimate", "std_error", "lower", "upper", "p_value"]
    return table[[*first, "df", "fraction_missing", "draws_needed", "rows"]]


def pool_test(
    release: Place, analysis: Analysis, terms: str | Sequence[str], *, model: str | None = None
) -> PooledTest:
    """The test that several coefficients are all zero. The other arguments are `pool_draws`'.

    Each of `terms` is a row of `pool_draws`, or a term of the formula to mean all its rows.
    """
    fits = _fits(release, analysis, model)
    chosen = _places(fits[0].terms, [terms] if isinstance(terms, str) else terms)
    covariances = np.array([fit.covariance[np.ix_(chosen, chosen)] for fit in fits])
    if np.isnan(covariances).any():
        raise UsageError(
            "A test of several terms needs their covariance matrix, not just variances."
        )
    estimates = [fit.estimates[chosen] for fit in fits]
    return pooled_test(estimates, covariances, min(fit.df for fit in fits))


def _fits(place: Place, analysis: Analysis, model: str | None) -> list[_Fit]:
    release = Release.find(Path(place).expanduser())
    spec = Spec.model_validate(release.manifest["spec"])
    if model is not None and (model not in MODELS or not isinstance(analysis, str)):
        raise UsageError(f"model is for a formula, and is one of {', '.join(MODELS)}.")
    fits: list[_Fit] = []
    for number, table in enumerate(draws_of(release, least=2)):
        frame = _frame(table, spec)
        try:
            found = (
                _fit_formula(analysis, frame, model, spec)
                if isinstance(analysis, str)
                else analysis(frame)
            )
        except np.linalg.LinAlgError:  # how statsmodels 0.14 ends a fit that runs away
            if not isinstance(analysis, str):
                raise
            raise _unconverged(number) from None
        fits.append(fit := _understood(found, number))
        if sorted(fit.terms) != sorted(fits[0].terms):
            odd = sorted({*fit.terms} ^ {*fits[0].terms}) or fit.terms
            raise UsageError(
                f"Draws 0 and {number} differ in their terms ({listed(odd)}), so they cannot be"
                " pooled. Merge rare levels, or fix any knots and cut points."
            )
        order = [fit.terms.index(term) for term in fits[0].terms]
        covariance = fit.covariance[np.ix_(order, order)]
        fits[-1] = _Fit(fits[0].terms, fit.estimates[order], covariance, fit.df, fit.rows)
    return fits


def _unconverged(number: int) -> UsageError:
    return UsageError(
        f"The model did not converge in draw {number}. A term may split the response perfectly;"
        " merge rare levels, or leave it out."
    )


def _frame(table: pa.Table, spec: Spec) -> pd.DataFrame:
    """The outcome is 1 for the event and 0 otherwise. Levels of text are in the spec's order."""
    frame = table.to_pandas(ignore_metadata=True)
    for name, column in spec.columns.items():
        if name not in frame or not column.levels:
            continue
        places = {key(level): k for k, level in enumerate(column.levels)}
        seen = {
            value: places.get(key(value), len(places)) for value in frame[name].dropna().unique()
        }
        if name == spec.outcome and spec.positive is not None:
            events = {value: float(key(value) == key(spec.positive)) for value in seen}
            frame[name] = frame[name].map(events).astype(float)
        elif column.type == "categorical" or not pd.api.types.is_numeric_dtype(frame[name]):
            frame[name] = pd.Categorical(frame[name], sorted(seen, key=seen.__getitem__))
    return frame


def _fit_formula(formula: str, frame: pd.DataFrame, model: str | None, spec: Spec) -> Any:
    import statsmodels.formula.api as smf  # it takes a second to import

    if "~" not in formula:
        raise UsageError(f'The formula {formula!r} has no "~". Write it as "response ~ terms".')
    response = formula.partition("~")[0].strip()
    response = quoted[2] if (quoted := re.fullmatch(r"Q\((['\"])(.*)\1\)", response)) else response
    model, ended = model or ("phreg" if response == spec.time else None), {}
    if model == "phreg":
        if response != spec.time:
            raise UsageError(
                "phreg needs a release with a follow-up time, and that as the response."
            )
        frame = frame.dropna(subset=[spec.time, spec.outcome]).reset_index(drop=True)
        ended = {"status": spec.outcome}
    elif response in frame and frame[response].nunique() == 2:
        codes = pd.Categorical(frame[response]).codes
        if model in (None, "logit", "probit") or not pd.api.types.is_numeric_dtype(frame[response]):
            frame = frame.assign(**{response: np.where(codes < 0, np.nan, codes)})
    # This frame's names are the formula's, so that it can use np.
    try:
        built = getattr(smf, model or "ols")(formula, frame, **ended)
    except Exception as error:  # a formula is code, and each engine has its own exceptions
        raise UsageError(_formula_fault(error, formula, list(frame))) from error
    if model is None and set(np.unique(built.endog)) == {0, 1}:
        built = smf.logit(formula, frame)
    if np.linalg.matrix_rank(_unit_columns(built.exog)) < built.exog.shape[1]:
        raise UsageError(
            f"Some terms of {formula!r} are constant or repeat others among the rows that it uses."
            " Leave one out. A row in which some term does not apply is not used."
        )
    plain = ended or isinstance(built, smf.ols.__self__)
    return built.fit() if plain else built.fit(disp=0, maxiter=200)


def _formula_fault(error: Exception, formula: str, columns: list[str]) -> str:
    said = str(error).partition("\n")[0]
    if unknown := re.search(r"name '(.*)' is not defined|named '(.*)' found", said):
        name = unknown[1] or unknown[2]
        hint = suggestion(name, columns)
        return f"The formula names {name!r}, which is no column of the draws.{hint} {QUOTING}"
    if "multiple columns" in said:
        return (
            f"The response of {formula!r} is no number. For one of its levels against the rest,"
            """ write it as I(1 * (column == "level"))."""
        )
    return f"The formula {formula!r} cannot be used: {said.rstrip('.')}. {QUOTING}"


def _unit_columns(design: Floats) -> Floats:
    return design / np.maximum(np.abs(design).max(axis=0), 1e-300)


def _understood(found: Any, number: int) -> _Fit:
    """From whatever an analysis returned."""
    df, rows = np.inf, float(getattr(found, "nobs", np.nan))
    if hasattr(found, "params") and hasattr(found, "cov_params"):
        if not getattr(found, "mle_retvals", {}).get(
            "converged", getattr(found, "converged", True)
        ):
            raise _unconverged(number)
        df = float(getattr(found, "df_resid", df))
        params = found.params
        if hasattr(found, "baseline_cumulative_hazard"):  # a Cox model has neither names nor nobs
            params, rows = pd.Series(params, found.model.exog_names), len(found.model.endog)
        found = params, found.cov_params()
    if not (isinstance(found, tuple) and len(found) == 2):
        raise UsageError(
            "The analysis must return a statsmodels result, or a pair of estimates and variances."
        )
    estimates = pd.Series(
        found[0] if np.ndim(found[0]) or isinstance(found[0], dict) else [found[0]]
    )
    spread, size = found[1], len(estimates)
    if isinstance(spread, dict | pd.Series) and {*spread.keys()} == {*estimates.index}:
        spread = [spread[term] for term in estimates.index]
    spread = np.atleast_1d(np.asarray(spread, dtype=float))
    if spread.shape not in ((size,), (size, size)):
        raise UsageError(
            f"The analysis gave {size} estimates, but variances of shape {spread.shape}."
        )
    covariance = spread if spread.ndim == 2 else np.where(np.eye(size), spread, np.nan)
    fit = _Fit(
        [str(term) for term in estimates.index], estimates.to_numpy(float), covariance, df, rows
    )
    usable = np.isfinite(fit.estimates) & np.isfinite(covariance.diagonal())
    if not usable.all():
        lacking = listed(np.array(fit.terms)[~usable].tolist())
        raise UsageError(f"In draw {number}, the estimate or variance of {lacking} is not finite.")
    return fit


def _places(known: list[str], wanted: Sequence[str]) -> list[int]:
    # A formula's term gives rows such as "stage[T.II]", "C(stage)[T.2]:age" or "bs(age, 3)[0]".
    whole = [re.sub(r"\[.*?\](?=:|$)", "", term) for term in known]
    places: set[int] = set()
    for name in wanted:
        matches = {
            k
            for k, term in enumerate(known)
            if name in (term, whole[k]) or whole[k] == f"C({name})"
        }
        if not matches:
            hint = suggestion(name, whole) or f" Its terms are {listed([*dict.fromkeys(whole)])}."
            raise UsageError(f"The analysis has no term {name!r}.{hint}")
        places |= matches
    if not places:
        raise UsageError("Name at least one term to test.")
    return sorted(places)
