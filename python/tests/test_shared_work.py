"""Fits that share a pass, run side by side, or store a dense array as a sparse one."""

import astr
import numpy as np
import pytest
from scipy import sparse
from sklearn import linear_model
from sklearn.model_selection import KFold, LeaveOneOut, ShuffleSplit, TimeSeriesSplit

pytestmark = pytest.mark.filterwarnings("error")


def table(rows, columns, targets=None):
    random = np.random.default_rng(rows + columns)
    X = random.normal(1, 1, (rows, columns)) * random.uniform(0.5, 3, columns)
    Y = X[:, :5] @ random.normal(size=(5, targets or 1)) + random.normal(size=(rows, targets or 1))
    return X, Y if targets else Y[:, 0], random.uniform(0.5, 2, rows)


def dummies(rows=3000, factors=3, levels=30):
    random = np.random.default_rng(0)
    X = np.hstack([np.eye(levels)[random.integers(0, levels, rows)] for _ in range(factors)])
    X = np.column_stack([(X - X.mean(axis=0)) / X.std(axis=0), random.normal(size=rows)])
    return X, X @ random.normal(0, 0.3, X.shape[1]) + random.normal(size=rows)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("name", ["LinearRegression", "Ridge"])
@pytest.mark.parametrize(
    ("rows", "columns", "targets", "route"),
    [(4000, 30, 70, "condensed"), (300, 200, 3, "factor"), (40, 3000, 3, "row_space")],
)
def test_many_targets_have_the_weights_of_least_norm(
    name, intercept, rows, columns, targets, route
):
    X, Y, weights = table(rows, columns, targets)
    X[:, 7], X[:, 8] = X[:, 5] - X[:, 6], 0
    weights[0] = 0
    settings = {"fit_intercept": intercept}
    settings |= {"alpha": np.arange(1.0, targets + 1)} if name == "Ridge" else {}
    ours = getattr(astr, name)(**settings).fit(X, Y, weights)
    theirs = getattr(linear_model, name)(**settings).fit(X, Y, weights)
    assert ours.route_[0] == route and ours.status_ == "converged"
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-7)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-6)


def test_the_gap_holds_where_a_gram_matrix_has_lost_all_digits():
    x = np.linspace(0, 1, 20_000)
    X = np.vander(x, 10, increasing=True)[:, 1:]
    y = np.sin(9 * x) + 1e-4 * np.cos(1e4 * x)
    model = astr.LinearRegression().fit(X, y)
    best = np.linalg.lstsq(np.column_stack([X, np.ones_like(x)]), y, rcond=1e-15)[0]
    assert model.route_[0] == "condensed" and model.status_ == "converged"
    found, least = (
        np.mean((X @ w + b - y) ** 2) / 2
        for w, b in [(model.coef_, model.intercept_), (best[:-1], best[-1])]
    )
    assert found / least - 1 <= model.gap_ + 1e-9 and model.objective_ == pytest.approx(found, 1e-8)


def twice(rows):
    return [(np.r_[0 : rows // 2, 0:20], np.r_[rows // 2 : rows, rows - 9 : rows])] * 2


@pytest.mark.parametrize("shape", [(6000, 20), (60, 800)])
@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize(
    "cv", [KFold(3), ShuffleSplit(4, random_state=0), TimeSeriesSplit(2), twice]
)
def test_a_search_has_the_errors_of_its_namesake(shape, layout, cv):
    X, y, weights = table(*shape)
    cv = cv(len(y)) if callable(cv) else cv
    settings = {"cv": cv, "alphas": 6, "eps": 0.05, "l1_ratio": [0.5, 1], "tol": 1e-11}
    ours = astr.ElasticNetCV(**settings).fit(layout(X), y, weights)
    theirs = linear_model.ElasticNetCV(**settings, max_iter=10**6).fit(X, y, weights)
    np.testing.assert_allclose(ours.alphas_, theirs.alphas_, rtol=1e-10)
    np.testing.assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-4)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-4)


def test_more_folds_than_are_condensed_together():
    X, y, _ = table(150, 6)
    settings = {"cv": LeaveOneOut(), "alphas": 4, "tol": 1e-11}
    ours, theirs = (kind.LassoCV(**settings).fit(X, y) for kind in (astr, linear_model))
    np.testing.assert_allclose(ours.mse_path_, theirs.mse_path_, atol=1e-6)


@pytest.mark.parametrize("name", ["LassoCV", "LogisticRegressionCV", "LinearSVC", "Ridge"])
def test_no_result_depends_on_the_threads(name):
    X, Y, _ = table(3000, 40, 4)
    y = {"LassoCV": Y[:, 0], "Ridge": Y}.get(name, Y.argmax(axis=1))
    one, both = getattr(astr, name)(), getattr(astr, name)()
    one.n_jobs = 1
    np.testing.assert_array_equal(one.fit(X, y).coef_, both.fit(X, y).coef_)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("LinearRegression", {}),
        ("Lasso", {"alpha": 0.01}),
        ("LogisticRegression", {}),
        ("LogisticRegression", {"l1_ratio": 1}),
        ("LinearSVC", {}),
        ("PoissonRegressor", {}),
    ],
)
def test_standardised_dummies_are_fitted_as_the_reference_fits_them(
    name, settings, dtype, intercept
):
    X, y = dummies()
    X, y = X.astype(dtype), np.abs(y) if name == "PoissonRegressor" else y
    kind, settings = getattr(astr, name), settings | {"fit_intercept": intercept}
    y = y > 0 if hasattr(kind, "decision_function") else y
    ours, theirs = kind(**settings).fit(X, y), kind(device="reference", **settings).fit(X, y)
    assert ours.objective_ == pytest.approx(theirs.objective_, rel=1e-6)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=3e-3)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=3e-3)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e300])
def test_a_value_that_is_not_finite_is_named_among_dummies(value):
    X, y = dummies()
    X[1234, 5] = value
    with pytest.raises(ValueError, match="row 1234, column 5"):
        astr.Ridge().fit(X, y)


@pytest.mark.parametrize("shape", [(500, 20), (50, 600)])
@pytest.mark.parametrize("name", ["Lasso", "ElasticNet"])
@pytest.mark.parametrize(
    "settings", [{"alphas": 7}, {"alphas": [0.1, 1, 0.5], "l1_ratio": 1, "positive": True}]
)
def test_path_is_that_of_its_namesake(shape, name, settings):
    X, y, _ = table(*shape)
    settings = settings | {"eps": 0.02, "tol": 1e-12, "max_iter": 10**6}
    alphas, weights, gaps, counts = getattr(astr, name).path(X, y, return_n_iter=True, **settings)
    theirs = getattr(linear_model, name).path(X, y, **settings)
    np.testing.assert_allclose(alphas, theirs[0], rtol=1e-10)
    np.testing.assert_allclose(weights, theirs[1], atol=1e-5)
    assert gaps.shape == alphas.shape == (len(counts),) and (gaps <= 1e-12 * np.mean(y**2)).all()
