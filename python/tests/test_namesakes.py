"""Each estimator against scikit-learn's of the same name."""

import inspect

import astr
import numpy as np
import pytest
from scipy import sparse
from sklearn import linear_model, svm
from sklearn.base import is_classifier
from sklearn.ensemble import BaggingClassifier
from sklearn.model_selection import GridSearchCV, ShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

pytestmark = [
    pytest.mark.filterwarnings("ignore:the fit is no better than a constant"),
    pytest.mark.filterwarnings("ignore::FutureWarning"),
]

SEARCHES = ["ElasticNetCV", "LassoCV", "LogisticRegressionCV"]
NEW = ["ElasticNet", "GammaRegressor", "Lasso", "LinearRegression", "LinearSVC"]
NEW += ["PoissonRegressor", "Ridge", "TweedieRegressor", *SEARCHES]
SAGA, NEWTON = {"solver": "saga"}, {"solver": "newton-cholesky"}
CASES = [
    ("LinearRegression", {}),
    ("LinearRegression", {"fit_intercept": False}),
    ("Ridge", {"alpha": 30.0}),
    ("Lasso", {"alpha": 0.05}),
    ("ElasticNet", {"alpha": 0.1, "l1_ratio": 0.3, "fit_intercept": False}),
    ("LassoCV", {"alphas": 15}),
    ("ElasticNetCV", {"alphas": 8, "l1_ratio": [0.2, 0.9], "cv": ShuffleSplit(3, random_state=0)}),
    ("PoissonRegressor", {"alpha": 0.1, **NEWTON}),
    ("GammaRegressor", {"alpha": 0.0, **NEWTON}),
    ("TweedieRegressor", {"power": 1.3, **NEWTON}),
    ("TweedieRegressor", NEWTON),
    ("LogisticRegression", {"penalty": None, **NEWTON}),
    ("LogisticRegression", {"penalty": "l1", "C": 0.1, **SAGA}),
    ("LogisticRegression", {"l1_ratio": 0.4, "C": 0.1, "class_weight": "balanced", **SAGA}),
    ("LogisticRegressionCV", {"Cs": 5, "scoring": "neg_log_loss", **NEWTON}),
    ("LogisticRegressionCV", {"Cs": [0.03, 0.1], "l1_ratios": [0, 1], "cv": 3, **SAGA}),
    ("LogisticRegressionCV", {"Cs": 4, "refit": False, "use_legacy_attributes": False, **NEWTON}),
    ("LinearSVC", {"C": 0.05, "intercept_scaling": 0.5, "class_weight": {0: 3.0}}),
    ("LinearSVC", {"C": 0.02, "penalty": "l1", "fit_intercept": False}),
]


def namesake(name):
    return getattr(svm if name == "LinearSVC" else linear_model, name)


def problem(classes=0, rows=300):
    random = np.random.default_rng(0)
    X = random.normal(size=(rows, 8)) * (random.random((rows, 8)) < 0.7)
    scores = X[:, :3] @ [0.6, -0.4, 0.2] + random.normal(0, 0.5, rows)
    y = np.digitize(scores, [-0.3, 0.6][: classes - 1]) if classes else np.exp(scores)
    return X, y, random.integers(1, 4, rows).astype(float)


def shapes(model):
    def shape(value):
        return {k: v.shape for k, v in value.items()} if type(value) is dict else np.shape(value)

    names = [name for name in vars(model) if name.endswith("_")]
    return {name: shape(getattr(model, name)) for name in names}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks([getattr(astr, name)() for name in NEW])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("name", [*NEW, "LogisticRegression"])
def test_every_argument_is_taken_with_its_default(name):
    ours, theirs = getattr(astr, name), namesake(name)
    kept = {"tol": 1e-6, "max_iter": 1000} if name == "LogisticRegression" else {}
    assert (theirs().get_params() | kept).items() <= ours().get_params().items()
    positional = [
        [key for key, one in inspect.signature(kind).parameters.items() if one.kind < 3]
        for kind in (ours, theirs)
    ]
    assert positional[0] == positional[1]


@pytest.mark.parametrize("storage", ["auto", "f32"])
@pytest.mark.parametrize(("name", "settings"), CASES)
def test_coefficients_and_attributes_match(name, settings, storage):
    theirs = namesake(name)(tol=1e-11, **settings)
    # Under some seeds, LIBLINEAR drops a small weight and does not converge.
    wanted = {"max_iter": 10**5, "random_state": 0}
    theirs.set_params(**{key: value for key, value in wanted.items() if hasattr(theirs, key)})
    ours = getattr(astr, name)(storage=storage, **theirs.get_params())
    for classes in [2, 3] if is_classifier(theirs) else [0]:
        X, y, weights = problem(classes)
        theirs.fit(X, y, weights)
        for layout in [X, sparse.csr_array(X)]:
            ours.fit(layout, y, weights)
            np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=2e-5)
            np.testing.assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)
            assert ours.score(X, y) == pytest.approx(theirs.score(X, y), abs=1e-4)
        for attribute, shape in shapes(theirs).items():
            if attribute not in ("rank_", "singular_", "solver_"):
                assert shapes(ours).get(attribute, ()) == shape and hasattr(ours, attribute)


@pytest.mark.parametrize("name", ["LinearRegression", "Ridge", "Lasso"])
@pytest.mark.parametrize("columns", [1, 2])
def test_several_targets_and_collinear_columns(name, columns):
    X, y, _ = problem()
    X = np.column_stack([X, X[:, 0] + 2 * X[:, 1]]) if name != "Lasso" else 10 * X
    Y = np.column_stack([y, np.log(y)])[:, :columns]
    ours, theirs = getattr(astr, name)().fit(X, Y), namesake(name)(tol=1e-10).fit(X, Y)
    for get in [lambda model: model.coef_, lambda model: model.intercept_, lambda m: m.predict(X)]:
        np.testing.assert_allclose(get(ours), get(theirs), atol=1e-6, strict=True)


@pytest.mark.parametrize(
    ("estimator", "name"),
    [
        (astr.LinearSVC(loss="hinge"), "loss"),
        (astr.LinearSVC(multi_class="crammer_singer"), "multi_class"),
        (astr.TweedieRegressor(power=3), "power"),
        (astr.TweedieRegressor(link="log"), "link"),
        (astr.LogisticRegression(penalty="l0"), "penalty"),
        (astr.LogisticRegression(l1_ratio=2), "l1_ratio"),
        (astr.Ridge(alpha=-1), "alpha"),
    ],
)
def test_another_model_is_refused_by_name(estimator, name):
    with pytest.raises(ValueError, match=name):
        estimator.fit(*problem(2))


@pytest.mark.parametrize("name", NEW)
def test_a_pipeline_is_searched_in_several_jobs(name):
    estimator = getattr(astr, name)()
    X, y, _ = problem(2 * is_classifier(estimator))
    grid = {f"{name.lower()}__fit_intercept": [False, True]}
    search = GridSearchCV(make_pipeline(StandardScaler(), estimator), grid, n_jobs=2, cv=2)
    assert search.fit(X, y).best_estimator_[-1].fit_intercept


@pytest.mark.filterwarnings("error")
def test_what_ordinary_scripts_do(capsys):
    X, y, _ = problem(3)
    model = astr.LogisticRegression("l1", C=0.05, solver="saga", n_jobs=-1, verbose=1, tol=0)
    before = model.fit(X, y).predict_proba(X)
    assert "objective" in capsys.readouterr().out
    assert model.sparsify().coef_.nnz < 12
    np.testing.assert_allclose(model.predict_proba(X), before)
    assert model.densify().coef_.shape == (3, 8)
    bag = BaggingClassifier(astr.LogisticRegression(), max_samples=0.2, random_state=0)
    assert bag.fit(X, y).score(X, y) > 0.6


@pytest.mark.parametrize("shape", [(5000, 8), (300, 100), (1500, 1200)])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_a_strong_penalty_leaves_small_weights_and_not_zeros(shape, form, fit_intercept):
    random = np.random.default_rng(0)
    X = random.normal(size=shape) * (random.random(shape) < 0.2)
    Y = X @ random.normal(size=(shape[1], 3))
    for name, strength, y in [
        ("Ridge", {"alpha": 1e12}, Y),
        ("LogisticRegression", {"C": 1e-12}, Y[:, 0] > 0),
    ]:
        model = getattr(astr, name)(fit_intercept=fit_intercept, **strength).fit(form(X), y)
        # So near zero, the optimum is one step down the slope of the loss.
        residuals = y - (y.mean(axis=0) if fit_intercept else 0.5 * (y.dtype == bool))
        expected = 1e-12 * np.atleast_2d(residuals.T @ X)
        np.testing.assert_allclose(model.coef_, expected, atol=1e-3 * np.abs(expected).max())
