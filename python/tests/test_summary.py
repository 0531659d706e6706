"""Estimates and standard errors against those of statsmodels."""

import pickle

import astr
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from sklearn.base import clone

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


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("family", FAMILIES)
def test_statistics_match_statsmodels_and_r(family, intercept):
    (X, y, weights, offset), (model, theirs) = problem(family), FAMILIES[family]
    model = clone(model).set_params(device="cpu", fit_intercept=intercept)
    ours = model.fit(X, y, weights, offset=offset).summary().statistics
    design, shared = (
        sm.add_constant(X) if intercept else X,
        {"offset": offset, "var_weights": weights},
    )
    found = sm.GLM(y, design, theirs, **shared).fit(tol=1e-13)
    null = sm.GLM(y, np.ones(len(y)), theirs, **shared).fit(tol=1e-13).mu
    null = null if intercept else theirs.link.inverse(offset)
    expected = [found.deviance, theirs.deviance(y, null, weights), found.df_resid, found.scale]
    np.testing.assert_allclose(list(ours.values())[:4], expected, rtol=1e-6)

    # R counts the dispersion as a parameter, and for the likelihood takes it from the deviance.
    shape, spread = weights.sum() / found.deviance, np.sqrt(found.deviance / len(y) / weights)
    likelihood = {
        "logistic": lambda: weights @ stats.bernoulli.logpmf(y, found.mu),
        "poisson": lambda: weights @ stats.poisson.logpmf(y, found.mu),
        "linear": lambda: stats.norm.logpdf(y, found.mu, spread).sum() - 1,
        "gamma": lambda: weights @ stats.gamma.logpdf(y, shape, scale=found.mu / shape) - 1,
    }.get(family)
    aic = likelihood and pytest.approx(2 * design.shape[1] - 2 * likelihood(), rel=1e-7)
    assert ours["aic"] == aic


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_sandwich_errors_match_statsmodels(family, clustered):
    (X, y, weights, offset), (model, theirs) = problem(family), FAMILIES[family]
    clusters = np.arange(len(y)) ** 2 % 37
    ours = {"cluster": [f"firm {at}" for at in clusters]} if clustered else {"robust": True}
    table = clone(model).set_params(device="cpu").fit(X, y, weights, offset=offset).summary(**ours)
    kind = {"cov_type": "cluster", "cov_kwds": {"groups": clusters}}
    found = sm.GLM(y, sm.add_constant(X), theirs, offset=offset, var_weights=weights).fit(
        tol=1e-13,
        use_t=family not in ("logistic", "poisson"),
        **(kind if clustered else {"cov_type": "HC0"}),
    )
    expected = [found.params, found.bse, found.tvalues, found.pvalues, *found.conf_int().T]
    np.testing.assert_allclose(list(table.values())[1:], expected, rtol=2e-5)


def test_several_classes_have_statistics_and_sandwich_errors():
    X, y, _, _ = problem("poisson")
    y = np.minimum(y, 2)
    table = astr.LogisticRegression(penalty=None).fit(X, y).summary(robust=True)
    found = sm.MNLogit(y, sm.add_constant(X)).fit(disp=False, cov_type="HC0")
    np.testing.assert_allclose(table["standard_error"], found.bse.T.ravel(), rtol=1e-6)
    ours = [table.statistics[key] for key in ("deviance", "null_deviance", "aic")]
    np.testing.assert_allclose(ours, [-2 * found.llf, -2 * found.llnull, found.aic], rtol=1e-7)
