"""Habits of scikit-learn's users that every estimator must allow for."""

import warnings

import astr
import numpy as np
import pandas as pd
import pytest
from sklearn import linear_model
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import get_scorer_names
from sklearn.model_selection import GridSearchCV, KFold

KINDS = [kind for name in astr.__all__ if hasattr(kind := getattr(astr, name), "fit")]


def problem(classes=0, rows=90):
    random = np.random.default_rng(0)
    X = random.normal(1, 1, (rows, 3))
    scores = X @ [0.8, -0.5, 0.2] + random.normal(0, 0.7, rows)
    return X, np.digitize(scores, [0.5, 1.2][: classes - 1]) if classes else np.exp(scores)


def outcome(model, X, y):
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.fit(X, y)
    return model.objective_, list(model.predict(X)), [str(warning.message) for warning in caught]


@pytest.mark.parametrize("max_iter", [0, 20])
@pytest.mark.parametrize("kind", KINDS)
def test_numpy_scalars_count_as_pythons_own(kind, max_iter):
    X, y = problem(2 * is_classifier(kind()))
    given = {"max_iter": max_iter, "n_jobs": 1, "random_state": 3, "gpu_memory": 10**6, "cv": 2}
    given |= {"alpha": 0.25, "Cs": 2, "alphas": 3, "power": 1.5, "hidden_layer_sizes": 3}
    plain = {name: given.get(name, value) for name, value in kind().get_params().items()}
    expected = outcome(kind(**plain), X, y)
    wide = {name: np.array(value)[()] for name, value in plain.items()}
    assert outcome(kind(**wide), X, y) == expected
    narrow = {
        name: np.float32(value) if type(value) is float else np.min_scalar_type(value).type(value)
        for name, value in plain.items()
        if type(value) is int or type(value) is float and float(np.float32(value)) == value
    }
    assert outcome(kind(**plain | narrow), X, y) == expected


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("kind", [astr.Lasso, astr.PoissonRegressor, astr.MLPRegressor])
def test_a_grid_of_numpy_alphas_survives_fits_that_stop_short(kind):
    grid = {"alpha": np.logspace(-3, -1, 2)}
    GridSearchCV(kind(max_iter=0), grid, cv=2, error_score="raise").fit(*problem())


SCORERS = ["accuracy", "balanced_accuracy", "f1_macro", "neg_brier_score", "neg_log_loss"]
SCORERS += ["roc_auc_ovo", "roc_auc_ovr", "top_k_accuracy", "d2_log_loss_score"]


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("scoring", sorted(set(SCORERS) & set(get_scorer_names())))
def test_a_fold_may_lack_a_class(scoring, classes, refit):
    X, y = problem(classes)
    y[:30] = np.minimum(y[:30], classes - 2)
    model = astr.LogisticRegressionCV(Cs=[1e-6, 1], cv=KFold(3), scoring=scoring, refit=refit)
    scores = model.fit(X, np.array(["a", "b", "c"])[y]).scores_["b"]
    # The first fold has no area under the curve of a class that it lacks.
    assert np.isfinite(scores[scoring.startswith("roc_auc") :]).all()
    assert np.isfinite(model.coef_).all()
    model.score(X[:30], model.classes_[y[:30]])


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
def test_a_class_of_one_row_is_scored_as_scikit_learn_scores_it():
    X, y = problem(2)
    y[0], settings = 2, {"Cs": [0.1, 1], "scoring": "neg_log_loss", "tol": 1e-10, "cv": KFold(3)}
    ours = astr.LogisticRegressionCV(**settings).fit(X, y)
    theirs = linear_model.LogisticRegressionCV(**settings).fit(X, y)
    # The first fold is trained without that class, whose intercept then has no finite best value.
    np.testing.assert_allclose(ours.scores_[0][1:], theirs.scores_[0][1:], rtol=1e-5)
    assert np.isfinite(ours.scores_[0]).all()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.UndefinedMetricWarning")
def test_a_fold_without_a_score_has_no_say():
    X, y = problem(2)
    y[:30] = 0
    model = astr.LogisticRegressionCV(Cs=[1e-6, 1], l1_ratios=[1], cv=KFold(3), scoring="roc_auc")
    with pytest.warns(UserWarning, match="only 2 of 3 folds"):
        assert model.fit(X, y).C_[0] == 1


@pytest.mark.parametrize("refit", [True, False])
def test_a_fold_that_trains_on_one_class_has_no_say(refit):
    X, y = problem(2)
    y[30:] = 0
    model = astr.LogisticRegressionCV(Cs=3, cv=KFold(3), scoring="neg_log_loss", refit=refit)
    with pytest.warns(UserWarning, match="only 2 of 3 folds"):
        assert np.isfinite(model.fit(X, y).predict_log_proba(X)).all()


@pytest.mark.parametrize("kind", [astr.LassoCV, astr.LogisticRegressionCV])
def test_folds_that_stop_short_are_told_once(kind):
    with pytest.warns(ConvergenceWarning) as caught:
        kind(max_iter=0).fit(*problem(2))
    assert sum("a fold did not converge" in str(warning.message) for warning in caught) == 1


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_softmax_intercepts_sum_to_zero():
    X, y = problem(3)
    ours, theirs = (kind.LogisticRegression(tol=1e-12).fit(X, y) for kind in (astr, linear_model))
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-5)
    for refit in (True, False):
        model = astr.LogisticRegressionCV(Cs=3, refit=refit, use_legacy_attributes=False).fit(X, y)
        assert abs(model.intercept_.sum()) < 1e-12
        np.testing.assert_allclose(model.coefs_paths_[..., -1].sum(axis=-1), 0, atol=1e-12)


def test_a_class_without_weight_leaves_the_other_intercepts_alone():
    X, y = problem(3)
    expected = astr.LogisticRegression().fit(X[5:], y[5:]).intercept_
    y[:5] = 3
    model = astr.LogisticRegression(class_weight={3: 0}).fit(X, y)
    np.testing.assert_allclose(model.intercept_[:3], expected, atol=1e-5)
    assert model.predict_proba(X)[:, 3].max() < 1e-9


@pytest.mark.parametrize(
    ("column", "moves"),
    [
        (["a", "b", "c"] * 30, True),
        ([None, *range(89)], True),
        ([None] * 90, True),
        (["a", "b"] * 45, False),
        (pd.date_range("2024-01-01", periods=9).repeat(10), False),
    ],
)
def test_a_warning_tells_where_the_weights_of_a_frame_went(column, moves):
    X, y = problem()
    frame = pd.DataFrame({"first": column, "second": X[:, 0]})
    messages = outcome(astr.LinearRegression(), frame, y)[2]
    assert sum("get_feature_names_out" in message for message in messages) == moves


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_gap_and_its_kind():
    X, y = problem(3)
    for model in [astr.LogisticRegression(), astr.LinearSVC(), astr.LassoCV()]:
        assert model.fit(X, y).gap_kind_ == "proved" and 0 <= model.gap_ <= 1e-6
    for model in [astr.MLPClassifier(3, max_iter=2), astr.LogisticRegressionCV(refit=False)]:
        assert (model.fit(X, y).gap_, model.gap_kind_) == (None, None)
    Y = np.column_stack([y, X[:, 0] ** 2])
    each = [astr.Lasso(0.01, storage="f32").fit(X, column).gap_ for column in Y.T]
    assert astr.Lasso(0.01, storage="f32").fit(X, Y).gap_ == max(each)
