import numpy as np
import pytest
from scipy.special import expit

from tasks.compare.candidates import CLASSIFIERS


@pytest.mark.filterwarnings("error::FutureWarning")
def test_the_logistic_candidate_has_the_same_slight_penalty_in_every_scikit_learn():
    X = np.linspace(-1, 1, 20)[:, None]
    y = X[:, 0] > 0  # separated, so only the penalty bounds the slope
    slope = CLASSIFIERS["logistic"](0).set_params(tol=1e-10).fit(X, y).coef_.item()
    score = X[:, 0] @ (y - expit(slope * X[:, 0]))
    assert score / slope == pytest.approx(0.01, rel=1e-3)
