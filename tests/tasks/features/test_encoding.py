import numpy as np
import pandas as pd

from expectations.spec import Spec
from tasks.features.encoding import Encoding


def test_levels_become_the_indicators_that_pandas_gives():
    spec = Spec(columns={"age": {"type": "integer"}, "ward": {"levels": ["a", "b", "c"]}})
    values = np.column_stack([np.arange(30.0), np.arange(30) % 3])
    values[0, 1] = np.nan
    expected = pd.get_dummies(values[:, 1], drop_first=True, dtype=float).to_numpy(copy=True)
    expected[0] = np.nan
    frame = Encoding.fit(spec, values).frame(values)
    assert list(frame) == ["age", "ward=b", "ward=c"]
    np.testing.assert_array_equal(frame.iloc[:, 1:], expected)
