"""Groups in a search, and the warnings about arguments that have no effect."""

import astr
import numpy as np
import pytest
import sklearn
from sklearn.model_selection import GroupKFold
from sklearn.pipeline import make_pipeline

RANDOM = np.random.default_rng(0)
X, GROUPS = RANDOM.normal(size=(120, 4)), np.arange(120) // 7
Y = 1 * (X[:, 0] + RANDOM.normal(size=120) > 0)


@pytest.mark.parametrize("search", [astr.LassoCV, astr.ElasticNetCV, astr.LogisticRegressionCV])
def test_groups_reach_the_splitter_with_and_without_routing(search):
    def errors(fitted):
        return fitted.mse_path_ if hasattr(fitted, "mse_path_") else fitted.scores_[1]

    expected = errors(search(cv=list(GroupKFold(3).split(X, Y, GROUPS))).fit(X, Y))
    np.testing.assert_array_equal(
        errors(search(cv=GroupKFold(3)).fit(X, Y, groups=GROUPS)), expected
    )
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(search(cv=GroupKFold(3))).fit(X, Y, groups=GROUPS)
    np.testing.assert_array_equal(errors(pipeline[-1]), expected)
    with pytest.raises(ValueError, match="GroupKFold"):
        search().fit(X, Y, groups=GROUPS)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (astr.LogisticRegression(solver="lbfg"), "solver='lbfg' is unknown"),
        (astr.Ridge(solver="adam"), "solver='adam' is unknown"),
        (astr.PoissonRegressor(solver="saga"), "solver='saga' is unknown"),
        (astr.MLPClassifier(solver="muon", epochs=1), "solver='muon' is unknown"),
        (astr.LogisticRegression("l1", l1_ratio=0.5), "l1_ratio=0.5 has no effect"),
        (astr.LogisticRegression(None, C=4), "C=4 has no effect"),
    ],
)
def test_an_idle_argument_warns_at_the_callers_line_even_in_a_pipeline(estimator, message):
    with pytest.warns(UserWarning, match=message) as caught:
        make_pipeline(estimator).fit(X, Y)
    assert {warning.filename for warning in caught} == {__file__}
