"""The model's effects as a reader takes them: a spline is a curve, not three coefficients."""

import numpy as np
import pandas as pd
import pyarrow as pa

from expectations.spec import Spec
from mnar_kernels.arrays import Floats
from mnar_kernels.regression.estimator import IncompleteRegression
from mnar_kernels.regression.terms import WasMissing
from tasks.features.encoding import Encoding

CURVES = pa.schema(
    {"column": pa.string()}
    | dict.fromkeys(["value", "estimate", "lower", "upper", "against"], pa.float64())
)
# A curve runs between these quantiles of its column, but holds back at least this many patients.
TAIL, TAIL_PATIENTS = 0.01, 5
POINTS = 101


def term_names(encoding: Encoding, model: IncompleteRegression) -> dict[str, str]:
    """The published name of each term: a category is missing as a whole, not level by level."""
    terms, owners = model.published_terms(), encoding.owners()
    columns, names = [owners.get(f, f) for f in model.feature_names_in_], [*model.terms_]
    for term in terms.was_missing:
        names[terms[term]] = [term.group(columns)]
    return dict(zip(model.terms_, names, strict=True))


def coefficients(encoding: Encoding, model: IncompleteRegression) -> pd.DataFrame:
    """The model's summary, with each term's `feature` and `column`. The intercept has neither."""
    table, owners = model.summary(), encoding.owners()
    terms = model.published_terms().owners(model.free_)
    features = [model.feature_names_in_[term.column] if term.columns else "" for term in terms]
    return table.assign(
        term=table["term"].map(term_names(encoding, model)),
        feature=np.array(features, object),
        column=np.array([owners.get(feature) for feature in features], object),
        penalised=table["term"].isin(model.separated_),
        of_gap=np.array([isinstance(term, WasMissing) for term in terms], bool),
    )


def effects(
    encoding: Encoding,
    model: IncompleteRegression,
    like: IncompleteRegression | None = None,
) -> pd.DataFrame:
    """`coefficients` without the intercept. A curve is two rows: each outer knot to the median.

    With `like`, those are that model's knots, so that the two tables can be compared.
    """
    table, like = coefficients(encoding, model), like or model
    table = table[model.published_terms().effects[model.free_]]
    of_spline = table["feature"].isin([*model.knots_]) & ~table["of_gap"]
    parts = [table[~of_spline].assign(against=np.nan)]
    for feature, rows in table[of_spline].groupby("feature", sort=False):
        ends = (like if feature in like.knots_ else model).curve(feature).iloc[[0, -1]]
        values = [round_figure(v) for v in ends["value"][ends["std_error"] > 1e-9]]
        found = model.curve(feature, values).assign(feature=feature, of_gap=False)
        name = rows["column"].iloc[0]
        terms = [f"{name} at {value:g}" for value in values]
        parts.append(found.assign(term=terms, column=name, penalised=rows["penalised"].any()))
    return pd.concat(parts, ignore_index=True)


def curve_table(
    spec: Spec, encoding: Encoding, model: IncompleteRegression, values: Floats
) -> pa.Table:
    """The rows of curves.parquet. `values` are those of `Patients`."""
    rows = []
    for feature in model.knots_:
        name = encoding.owners()[feature]
        seen, column = values[:, [*spec.modelled].index(name)], spec.columns[name]
        tail = max(TAIL, TAIL_PATIENTS / np.sum(~np.isnan(seen)))
        low, high = map(round_figure, np.nanquantile(seen, [tail, 1 - tail]))
        logged = column.transform == "log" and low > 0
        grid = (np.geomspace if logged else np.linspace)(low, high, POINTS)
        grid = np.union1d(grid, model.curve(feature, [low])["against"])
        rows += model.curve(feature, grid).assign(column=name).to_dict("records")
    return pa.Table.from_pylist(rows, CURVES)


def round_figure(value: float) -> float:
    """To three digits."""
    return float(f"{value:.3g}")
