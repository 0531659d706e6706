"""Estimates and standard errors against those of statsmodels."""

import pickle

import astr
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

LOG = sm.families.links.Log()
FAMILIES = {
    "logistic": (astr.LogisticRegression(C=np.inf), sm.families.Binomial()),
    "linear": (astr.LinearRegression(), sm.families.Gaussian()),
    "poisson": (astr.PoissonRegressor(alpha=0), sm.families.Poisson()),
    "gamma": (astr.GammaRegressor(alpha=0), sm.families.Gamma(LOG)),
    "tweedie": (astr.TweedieRegressor(power=1.4, alpha=0), sm.families.Tweedie(LOG, 1.4)),
}


def problem(family, rows=400):
    random = np.random.default_rng(1)
    X = random.normal([0, 2000, 0], [1, 5, 1e-3], (rows, 3))
    offset, weights = random.normal(0, 0.3, rows), random.integers(1, 9, rows) / 4
    mean = np.exp(0.4 * X[:, 0] + 0.05 * (X[:, 1] - 2000) + offset)
    counts, amounts = random.poisson(mean), random.gamma(2, mean)
    targets = {"logistic": 1.0 * (counts > 0), "poisson": counts, "tweedie": counts * amounts}
    return X, targets.get(family, amounts), weights, offset


@pytest.mark.parametrize("device", ["cpu", "gpu"])
@pytest.mark.parametrize("family", FAMILIES)
def test_tables_match_statsmodels_with_weights_and_offsets(family, device):
    (X, y, weights, offset), (model, theirs) = problem(family), FAMILIES[family]
    table = model.set_params(device=device).fit(X, y, weights, offset=offset).summary()
    glm = sm.GLM(y, sm.add_constant(X), theirs, offset=offset, var_weights=weights)
    found = glm.fit(tol=1e-13, use_t=family not in ("logistic", "poisson"))
    assert list(table["name"]) == ["(intercept)", "x0", "x1", "x2"]
    expected = [found.params, found.bse, found.tvalues, found.pvalues, *found.conf_int().T]
    np.testing.assert_allclose(list(table.values())[1:], expected, rtol=2e-5)
    predict = model.predict if family != "logistic" else model.predict_proba
    means = predict(X, offset=offset).reshape(len(X), -1)[:, -1]
    np.testing.assert_allclose(means, found.fittedvalues, rtol=1e-2, atol=1e-2)


def test_several_classes_have_the_first_as_their_baseline():
    X, y, _, _ = problem("poisson")
    y = np.minimum(y, 2)
    table = astr.LogisticRegression(penalty=None).fit(X, y).summary()
    found = sm.MNLogit(y, sm.add_constant(X)).fit(disp=False)
    assert list(table["name"][3:5]) == ["1:x2", "2:(intercept)"]
    np.testing.assert_allclose(table["estimate"], found.params.T.ravel(), rtol=1e-6)
    np.testing.assert_allclose(table["standard_error"], found.bse.T.ravel(), rtol=1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_frame_gets_its_names_and_a_pickle_holds_no_data():
    X, y, _, _ = problem("poisson")
    frame = pd.DataFrame({"size": X[:, 0], "kind": np.where(X[:, 2] > 0, "b", "a")})
    model = astr.PoissonRegressor(alpha=0).fit(frame, y)
    assert list(pd.DataFrame(model.summary())["name"]) == ["(intercept)", "size", "kind=b"]
    copy = pickle.loads(pickle.dumps(model))
    with pytest.raises(ValueError, match="holds no data"):
        copy.summary()
    with pytest.raises(ValueError, match="not the data"):
        copy.summary(frame, 2 * y)
    assert repr(copy.summary(frame, y)) == repr(model.summary())


def test_a_penalised_fit_says_why_it_has_no_standard_errors():
    X, y, _, _ = problem("poisson")
    model = astr.PoissonRegressor().fit(X, y)
    with pytest.warns(UserWarning, match="penalty"):
        table = model.summary()
    assert list(table["estimate"]) == [model.intercept_, *model.coef_]
    assert np.isnan(table["standard_error"]).all()
