"""Bounds, penalty factors and L1 on the GLMs, against SciPy's solvers and scikit-learn's."""

import pickle

import astr
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import optimize, sparse, special
from sklearn import linear_model
from sklearn.base import clone, is_classifier
from sklearn.model_selection import GridSearchCV, KFold

pytestmark = [
    pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore:the fit is no better than a constant"),
    pytest.mark.filterwarnings("ignore:the entries of coef_"),
]

INF = np.inf
CONVEX = [astr.LinearRegression, astr.Ridge, astr.Lasso, astr.ElasticNet, astr.LassoCV]
CONVEX += [astr.ElasticNetCV, astr.PoissonRegressor, astr.GammaRegressor, astr.TweedieRegressor]
CONVEX += [astr.LogisticRegression, astr.LogisticRegressionCV, astr.LinearSVC]
BOXES = {
    "positive": ([0] * 6, [INF] * 6),
    "around 0": ([-0.1] * 6, [0.2] * 6),
    "without 0": ([0.8, -INF, -0.5, 0.01, -INF, -INF], [INF, -0.05, -0.2, 2, INF, INF]),
    "fixed": ([0.3, -INF, 0, -0.25, -INF, 0], [0.3, INF, 0, -0.25, INF, INF]),
    "all fixed": ([0.3, -0.1, 0, 0, 0.2, 0], [0.3, -0.1, 0, 0, 0.2, 0]),
    "idle": ([-50] * 6, [50] * 6),
}
FACTORS = np.array([0.2, 1, 5, 0, 2, 0.5])
each_box = pytest.mark.parametrize("box", BOXES)
each_layout = pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
each_intercept = pytest.mark.parametrize("intercept", [True, False])


def problem(classes=0, rows=300):
    """Return correlated columns of unlike scales, off centre and with zeros, and a target."""
    random = np.random.default_rng(0)
    X = random.normal(0.4, 1, (rows, 6)) + 0.6 * random.normal(size=(rows, 1))
    X *= (random.random((rows, 6)) < 0.7) * np.array([1, 1, 0.3, 3, 1, 1])
    scores = X @ [0.5, -0.4, 0.6, -0.05, 0.1, 0] + random.normal(0, 0.6, rows)
    return X, np.digitize(scores, [0.1, 0.6][: classes - 1]) if classes else np.exp(scores)


def bounded(box):
    return dict(zip(["lower_bounds", "upper_bounds"], BOXES[box], strict=True))


def losses_and_slopes(loss, scores, y):
    """Return each row's loss, and its derivative in each score. A number is Tweedie's power."""
    if loss == "softmax":
        logs, chosen = special.log_softmax(scores, axis=1), np.eye(scores.shape[1])[y]
        return -(chosen * logs).sum(axis=1), np.exp(logs) - chosen
    y = y[:, None]
    if loss == "logistic":
        return np.logaddexp(0, scores) - y * scores, special.expit(scores) - y
    if loss == "hinge":
        short = np.maximum(1 - (2 * y - 1) * scores, 0)
        return short**2, -2 * (2 * y - 1) * short
    if loss == 0:
        return (scores - y) ** 2 / 2, scores - y
    p, means = loss, np.exp(scores)
    slopes = (means - y) * means ** (1 - p)
    if p == 1:
        return special.kl_div(y, means), slopes
    if p == 2:
        return np.log(means / y) + y / means - 1, slopes
    rest = y ** (2 - p) / (1 - p) / (2 - p)
    return rest - y * means ** (1 - p) / (1 - p) + means ** (2 - p) / (2 - p), slopes


def lbfgsb(loss, X, y, intercept, l2, l1=0.0, box=(-INF, INF), factors=1.0):
    """Return the weights and the minimum of a mean loss + sum f (l2 / 2 * w^2 + l1 * |w|).

    Each weight is its part above 0 less its part below, in which L1 is smooth.
    """
    shape = (y.max() + 1 if loss == "softmax" else 1, X.shape[1])
    size = shape[0] * shape[1]

    def objective(x):
        above, below = x[: 2 * size].reshape(2, *shape)
        weights = above - below
        losses, slopes = losses_and_slopes(loss, X @ weights.T + x[2 * size :], y)
        penalty = np.sum(factors * (l2 / 2 * weights**2 + l1 * (above + below)))
        smooth = slopes.T @ X / len(y) + l2 * factors * weights
        parts = [l1 * factors + smooth, l1 * factors - smooth, slopes.mean(axis=0)]
        return losses.mean() + penalty, np.concatenate([part.ravel() for part in parts])

    lower, upper = (np.broadcast_to(side, shape).ravel() for side in box)
    free = np.full(shape[0], INF if intercept else 0.0)
    least = np.concatenate([lower.clip(0), (-upper).clip(0), -free])
    most = np.concatenate([upper.clip(0), (-lower).clip(0), free])
    found = optimize.minimize(
        objective,
        np.clip(0.0, least, most),
        method="L-BFGS-B",
        jac=True,
        bounds=optimize.Bounds(least, most),
        options={"ftol": 0, "gtol": 1e-11, "maxcor": 40},
    )
    return (found.x[:size] - found.x[size : 2 * size]).reshape(shape), found.fun


def assert_solves(model, weights, minimum, box=(-INF, INF)):
    assert (model.status_, model.gap_kind_) == ("converged", "proved")
    assert np.all(box[0] <= model.coef_) and np.all(model.coef_ <= box[1])
    assert model.objective_ == pytest.approx(minimum, rel=2e-9)
    np.testing.assert_allclose(np.atleast_2d(model.coef_), np.atleast_2d(weights), atol=2e-4)


@each_box
@each_layout
@each_intercept
def test_least_squares_matches_lsq_linear(box, layout, intercept):
    X, y = problem()
    lower, upper = np.array(BOXES[box], float)
    # lsq_linear takes no equal bounds, so fixed weights go into its target.
    weights, free = lower.copy(), lower < upper
    A, b = (X - intercept * X.mean(axis=0)), y - intercept * y.mean()
    if free.any():
        rest, sides = b - A[:, ~free] @ lower[~free], (lower[free], upper[free])
        weights[free] = optimize.lsq_linear(A[:, free], rest, sides, "bvls", 1e-14).x
    model = astr.LinearRegression(fit_intercept=intercept, tol=1e-9, **bounded(box))
    assert_solves(model.fit(layout(X), y), weights, np.mean((A @ weights - b) ** 2) / 2, BOXES[box])
    assert model.intercept_ == pytest.approx(intercept * np.mean(y - X @ weights), abs=1e-5)


@each_layout
@pytest.mark.parametrize(("rows", "columns"), [(200, 10), (3000, 80), (40, 60)])
def test_positive_least_squares_matches_nnls(rows, columns, layout):
    random = np.random.default_rng(1)
    X = random.random((rows, columns)) + random.random((rows, 1))
    y = X @ random.normal(0.2, 1, columns) + random.normal(size=rows)
    weights, norm = optimize.nnls(X, y)
    model = astr.LinearRegression(positive=True, fit_intercept=False, tol=1e-9).fit(layout(X), y)
    assert_solves(model, weights, norm**2 / (2 * rows), (0, INF))
    np.testing.assert_array_equal(model.coef_ == 0, weights == 0)


@each_box
@each_layout
@each_intercept
@pytest.mark.parametrize("strength", [0, 0.01])
@pytest.mark.parametrize("loss", ["logistic", "softmax", "poisson"])
def test_likelihoods_match_lbfgsb(loss, strength, box, layout, intercept):
    X, y = problem({"logistic": 2, "softmax": 3, "poisson": 0}[loss])
    settings = {"fit_intercept": intercept, "tol": 1e-9, **bounded(box)}
    model = astr.PoissonRegressor(alpha=strength, **settings)
    if loss != "poisson":
        model = astr.LogisticRegression(C=1 / (strength * len(y)) if strength else INF, **settings)
    model.fit(layout(X), y)
    weights, minimum = lbfgsb(
        1 if loss == "poisson" else loss, X, y, intercept, strength, 0, BOXES[box]
    )
    if loss == "softmax" and strength == 0:
        # Adding one number to a column's weights in all classes changes nothing.
        weights += (model.coef_ - weights).mean(axis=0)
    assert_solves(model, weights, minimum, BOXES[box])


@each_box
@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(("rows", "storage"), [(300, "f32"), (20_000, "auto")])
def test_bounds_factors_and_both_penalties_at_the_default_tolerance(rows, storage, classes, box):
    X, y = problem(classes, rows)
    X = X.astype(np.float32) if storage == "f32" else X
    model = astr.LogisticRegression(
        C=1 / (0.02 * rows), l1_ratio=0.5, penalty_factor=FACTORS, storage=storage, **bounded(box)
    ).fit(X, y)
    loss = "logistic" if classes == 2 else "softmax"
    _, minimum = lbfgsb(loss, X.astype(float), y, True, 0.01, 0.01, BOXES[box], FACTORS)
    assert model.status_ == "converged"
    assert np.all(BOXES[box][0] <= model.coef_) and np.all(model.coef_ <= BOXES[box][1])
    assert model.objective_ == pytest.approx(minimum, rel=1e-6)


@each_box
@pytest.mark.parametrize("classes", [2, 3])
def test_the_intercept_of_an_svm_keeps_its_penalty_and_has_no_bounds(classes, box):
    X, y = problem(classes)
    model = astr.LinearSVC(C=0.1, tol=1e-10, penalty_factor=FACTORS, **bounded(box)).fit(X, y)
    widened, sides = np.column_stack([X, np.ones(len(y))]), np.c_[BOXES[box], [-INF, INF]]
    for unit, chosen in enumerate([1] if classes == 2 else range(classes)):
        (expected,), _ = lbfgsb(
            "hinge", widened, 1 * (y == chosen), False, 10 / len(y), 0, sides, np.r_[FACTORS, 1]
        )
        found = np.r_[model.coef_[unit], model.intercept_[unit]]
        np.testing.assert_allclose(found, expected, atol=1e-4)


@each_layout
@each_intercept
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("LinearRegression", {}),
        ("Ridge", {"alpha": 30.0}),
        ("Lasso", {"alpha": 0.05}),
        ("ElasticNet", {"alpha": 0.1, "l1_ratio": 0.3}),
        ("LassoCV", {"alphas": 12}),
        ("ElasticNetCV", {"alphas": 6, "l1_ratio": [0.2, 0.9]}),
    ],
)
def test_positive_matches_scikit_learn(name, settings, layout, intercept):
    X, y = problem()
    # The column that pulls hardest does so downward, so it has no say in a search's largest alpha.
    X[:, 0] *= -3
    settings = settings | {"positive": True, "fit_intercept": intercept, "tol": 1e-12}
    ours = getattr(astr, name)(**settings).fit(layout(X), y)
    theirs = getattr(linear_model, name)(**settings).fit(X, y)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
    np.testing.assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)
    assert ours.intercept_ == pytest.approx(theirs.intercept_, abs=1e-5)
    if name.endswith("CV"):
        np.testing.assert_allclose(ours.alphas_, theirs.alphas_)
        np.testing.assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-5)


@each_layout
@pytest.mark.parametrize(
    ("model", "power"),
    [
        (astr.Ridge(30.0), 2),
        (astr.Lasso(0.05), 1),
        (astr.LassoCV(alphas=8), 1),
        (astr.GammaRegressor(alpha=0.2), 2),
        (astr.PoissonRegressor(alpha=0.05, l1_ratio=1), 1),
        (astr.LogisticRegression(C=0.05), 2),
        (astr.LogisticRegression(C=0.2, l1_ratio=1), 1),
        (astr.LogisticRegressionCV(Cs=4, scoring="neg_log_loss"), 2),
        (astr.LinearSVC(C=0.02), 2),
    ],
)
def test_factors_match_rescaled_columns(model, power, layout):
    X, y = problem(3 * is_classifier(model))
    factors = np.array([0.2, 1, 5, 0.01, 2, 40])
    scales, model = factors ** (1 / power), clone(model).set_params(tol=1e-11)
    plain = clone(model).fit(X / scales, y)
    model.set_params(penalty_factor=factors).fit(layout(X), y)
    np.testing.assert_allclose(model.coef_, plain.coef_ / scales, atol=2e-5)
    assert model.objective_ == pytest.approx(plain.objective_, rel=1e-9)


@each_layout
@each_intercept
@pytest.mark.parametrize("factors", [np.ones(6), FACTORS], ids=["plain", "factors"])
@pytest.mark.parametrize("ratio", [0.4, 1])
@pytest.mark.parametrize(
    "model",
    [astr.PoissonRegressor(), astr.GammaRegressor()]
    + [astr.TweedieRegressor(power=power) for power in (0, 1.5)],
    ids=repr,
)
def test_l1_on_the_glms_matches_lbfgsb(model, ratio, factors, layout, intercept):
    X, y = problem()
    settings = {"l1_ratio": ratio, "penalty_factor": factors, "fit_intercept": intercept}
    model = clone(model).set_params(alpha=0.15, tol=1e-9, **settings).fit(layout(X), y)
    strengths = 0.15 * (1 - ratio), 0.15 * ratio
    (weights,), minimum = lbfgsb(model.power, X, y, intercept, *strengths, factors=factors)
    assert_solves(model, weights, minimum)
    np.testing.assert_array_equal(model.coef_ == 0, np.abs(weights) < 1e-9)


@pytest.mark.parametrize("box", ["positive", "around 0", "without 0", "fixed"])
@pytest.mark.parametrize("ratio", [0.5, 1])
def test_a_search_starts_where_the_first_penalised_weight_moves(ratio, box):
    X, y = problem()
    settings = {"l1_ratio": ratio, "penalty_factor": FACTORS, "tol": 1e-12, **bounded(box)}
    largest = astr.ElasticNetCV(alphas=3, cv=2, **settings).fit(X, y).alphas_[0]
    for share, moves in [(1.001, False), (0.999, True)]:
        weights = astr.ElasticNet(share * largest, **settings).fit(X, y).coef_
        assert (weights != np.clip(0, *BOXES[box]))[FACTORS > 0].any() == moves


def test_each_fold_of_a_search_keeps_the_bounds():
    X, y = problem(2)
    limits, Cs = {"penalty_factor": FACTORS, "tol": 1e-10, **bounded("fixed")}, [0.01, 1]
    rule = {"cv": KFold(3), "scoring": "neg_log_loss"}
    expected = GridSearchCV(astr.LogisticRegression(**limits), {"C": Cs}, **rule).fit(X, y)
    for refit in (True, False):
        model = astr.LogisticRegressionCV(Cs=Cs, refit=refit, **rule, **limits).fit(X, y)
        scores = model.scores_[1].mean(axis=0)
        np.testing.assert_allclose(scores, expected.cv_results_["mean_test_score"], rtol=1e-5)
        assert model.coef_[0, [0, 2, 3]].tolist() == [0.3, 0, -0.25]


@pytest.mark.parametrize("kind", CONVEX)
def test_every_convex_estimator_takes_them_and_tells_its_route(kind):
    X, y = problem(2 * is_classifier(kind()))
    model = kind(positive=True, lower_bounds=[-1, -1, 0.02, -1, -1, -1], upper_bounds=0.1)
    model = pickle.loads(pickle.dumps(clone(model.set_params(penalty_factor=0.5)).fit(X, y)))
    weights = model.coef_.ravel()
    assert model.status_ == "converged"
    assert weights.min() == 0 and weights.max() <= 0.1 and weights[2] >= 0.02
    assert model.route_ and all(type(stage) is str for stage in model.route_)
    idle = kind(lower_bounds=-INF, upper_bounds=[INF] * 6, penalty_factor=1).fit(X, y)
    plain = kind().fit(X, y)
    assert (idle.objective_, idle.route_) == (plain.objective_, plain.route_)


def test_a_warm_start_may_lie_outside_the_bounds():
    X, y = problem(3)
    model = astr.LogisticRegression(warm_start=True, tol=1e-9).fit(X, y)
    model.set_params(**bounded("without 0")).fit(X, y)
    expected = lbfgsb("softmax", X, y, True, 1 / len(y), 0, BOXES["without 0"])
    assert_solves(model, *expected, BOXES["without 0"])


def test_each_target_keeps_the_bounds():
    X, y = problem()
    Y = np.column_stack([y, -np.log(y)])
    ours, theirs = (kind.LinearRegression(positive=True).fit(X, Y) for kind in (astr, linear_model))
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)


def test_a_bounded_fit_has_no_standard_errors():
    model = astr.LinearRegression(positive=True).fit(*problem())
    with pytest.warns(UserWarning, match="a bound biases"):
        table = model.summary()
    np.testing.assert_array_equal(table["estimate"][1:], model.coef_)
    assert np.isnan(table["standard_error"]).all()


def table():
    X, y = problem()
    return {"age": X[:, 0], "plan": ["free", "pro", "team"] * 100, "visits": X[:, 1]}, y


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"visits": 2, "plan": 1}, [0, 1, 1, 1, 2]),
        ({"plan=pro": 3, "plan": 1}, [0, 1, 3, 1, 0]),
        (pd.Series({"visits": 2, "age": 1}), [1, 0, 0, 0, 2]),
        (pd.Series([1, 2, 3]), [1, 2, 2, 2, 3]),
        ([1, 2, 3], [1, 2, 2, 2, 3]),
        ([1, 2, 3, 4, 5], [1, 2, 3, 4, 5]),
    ],
)
def test_a_frame_takes_them_by_column_by_feature_or_by_name(given, expected, frame):
    columns, y = table()
    # So strong a penalty holds each weight at 0, or at its lower bound.
    assert astr.Lasso(1e4, lower_bounds=given).fit(frame(columns), y).coef_.tolist() == expected


@pytest.mark.parametrize("names", [list("fedcba"), [5, 4, 3, 2, 1, 0]])
def test_a_frame_of_numbers_takes_them_by_name(names):
    X, y = problem()
    factors = pd.Series(FACTORS, names).sort_index()
    model = astr.Ridge(50, penalty_factor=factors).fit(pd.DataFrame(X, columns=names), y)
    np.testing.assert_allclose(model.coef_, astr.Ridge(50, penalty_factor=FACTORS).fit(X, y).coef_)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"positive": "yes"}, "positive must be True or False"),
        ({"lower_bounds": [0, 0]}, r"lower_bounds has shape \(2,\).* each of the 6 columns"),
        ({"upper_bounds": np.zeros((2, 6))}, r"upper_bounds has shape \(2, 6\)"),
        ({"lower_bounds": np.nan}, "lower_bounds must hold numbers, not NaN"),
        ({"upper_bounds": [1, None, 1, 1, 1, 1]}, "upper_bounds must hold numbers"),
        ({"lower_bounds": "0"}, "lower_bounds must hold numbers"),
        ({"lower_bounds": {"age": 0}}, "lower_bounds is given by name, so X must be a frame"),
        ({"lower_bounds": INF}, "no weight for column 0"),
        ({"lower_bounds": [0, 0, 2, 0, 0, 0], "upper_bounds": 1}, "column 2: .* from 2.0 to 1.0"),
        ({"positive": True, "upper_bounds": -1}, "positive=True, .* no weight"),
        ({"penalty_factor": [1, -1, 1, 1, 1, 1]}, "penalty_factor .* is -1.0 for column 1"),
        ({"penalty_factor": INF}, "penalty_factor must be from 0"),
        ({"l1_ratio": 1.5}, "l1_ratio must be a number from 0.0 to 1"),
    ],
)
def test_bad_values_are_refused_by_name(settings, message):
    with pytest.raises(ValueError, match=message):
        astr.PoissonRegressor(**settings).fit(*problem())


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("extra", "given", "message"),
    [
        ({}, {"agee": 0}, "names 'agee', .* the features are age, plan=free"),
        ({}, {"age": [0, 1]}, "one number for each name"),
        ({}, [0, 0], "each of the 3 columns of X or of their 5 features"),
        ({}, {"plan=pro": INF}, "no weight for 'plan=pro'"),
        ({"empty": np.nan, "blank": np.nan}, [0] * 5, "do not line up; give a dict"),
    ],
)
def test_bad_values_for_a_frame_are_refused(extra, given, message):
    columns, y = table()
    with pytest.raises(ValueError, match=message):
        astr.Ridge(lower_bounds=given).fit(pd.DataFrame(columns | extra), y)
