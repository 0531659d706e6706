"""Prediction works in float64 on the numbers as given, however they are laid out."""

import pickle
import warnings

import astr
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special
from sklearn import linear_model
from sklearn.base import is_classifier
from sklearn.exceptions import NotFittedError


def with_wide_indices(X):
    X = sparse.csr_array(X)
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    return X


LAYOUTS = [np.ascontiguousarray, np.asfortranarray, lambda X: np.repeat(X, 2, axis=1)[:, ::2]]
LAYOUTS += [sparse.csr_matrix, with_wide_indices, sparse.csc_array, sparse.coo_array, pd.DataFrame]
LINEAR = [getattr(astr, name) for name in astr.__all__ if name[:3] != "MLP"]
LINEAR = [kind for kind in LINEAR if hasattr(kind, "fit")]


def by_hand(model, coef, intercept, classes=None):
    model.coef_, model.intercept_ = coef, intercept
    if classes is not None:
        model.classes_ = np.array(classes)
    return model


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int64])
@pytest.mark.parametrize("units", [1, 3, 13, 30])
@pytest.mark.parametrize("shape", [(1, 1), (1, 70), (33, 7), (4001, 131)])
def test_scores_are_summed_in_float64(shape, units, dtype):
    random = np.random.default_rng(0)
    X = (random.normal(0, 1e9, shape) * (random.random(shape) < 0.8)).astype(dtype)
    weights, biases = random.normal(size=(units, shape[1])), random.normal(size=units)
    model = by_hand(astr.Ridge(), weights, biases)
    model.n_features_in_ = shape[1]
    expected = (X.astype(np.longdouble) @ weights.T + biases).astype(float)
    for layout in LAYOUTS:
        np.testing.assert_allclose(model.predict(layout(X)), expected, 0, 1e-4, strict=True)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("units", [1, 3, 13, 30])
@pytest.mark.parametrize(("value", "name"), [(np.nan, "NaN"), (-np.inf, "infinity")])
def test_what_is_not_finite_is_refused_even_under_a_weight_of_zero(value, name, units, dtype):
    model = by_hand(astr.Lasso(), np.zeros((units, 20)), 0.0)
    model.n_features_in_ = 20
    for rows in (1, 20_001):
        X = np.ones((rows, 20), dtype)
        X[-1, -1] = value
        for layout in LAYOUTS:
            with pytest.raises(ValueError, match=name):
                model.predict(layout(X))


def test_a_malformed_sparse_matrix_is_refused():
    X = sparse.csr_array(np.eye(3))
    X.indices[1] = 3
    with pytest.raises(ValueError, match="out of range"):
        by_hand(astr.Ridge(), np.ones(3), 0.0).predict(X)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [1, 100, 1e4])
@pytest.mark.parametrize("classes", [2, 4])
def test_small_probabilities_keep_their_digits(classes, size):
    units = 1 if classes == 2 else classes
    scores = np.random.default_rng(0).normal(0, size, (50, units))
    model = by_hand(astr.LogisticRegression(), np.eye(units), 0.0, range(classes))
    expected = special.softmax(np.hstack([0 * scores, scores])[:, -classes:], axis=1)
    np.testing.assert_allclose(model.predict_proba(scores), expected, 1e-12, 1e-300)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_encoded_frame_is_not_rounded():
    random = np.random.default_rng(0)
    X = pd.DataFrame({"size": random.uniform(0, 1e9, 50), "kind": ["a", "b"] * 25})
    X["stamp"] = 1.7e9 + random.random(50)
    model = astr.LinearRegression().fit(X, random.random(50))
    model.coef_, model.intercept_ = np.array([1.0, 0.0, 1.0]), 0.0
    np.testing.assert_allclose(model.predict(X), X["size"] + X["stamp"], rtol=1e-15)


def test_whole_days_keep_their_origin():
    X = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=5).repeat(4)})
    days = 19723 + np.arange(5).repeat(4)
    model = astr.LinearRegression().fit(X, days)
    assert model.coef_[0] == pytest.approx(1) and model.predict(X) == pytest.approx(days)


@pytest.mark.parametrize("kind", LINEAR)
def test_weights_that_are_set_by_hand_predict(kind):
    X, model = np.array([[1.0, 2.0], [-3.0, 0.5]]), kind()
    with pytest.raises(NotFittedError):
        model.predict(X)
    if is_classifier(model):
        by_hand(model, np.array([[2, -1]]), [0.5], ["no", "yes"])
        assert list(model.decision_function(X)) == [0.5, -6]
        assert model.score(X, ["yes", "no"]) == 1
    else:
        theirs = by_hand(getattr(linear_model, kind.__name__)(), np.array([2, -1]), 0.5)
        theirs._base_loss = theirs._get_loss() if hasattr(theirs, "_get_loss") else None
        found = by_hand(model, [2, -1], 0.5).predict(X)
        np.testing.assert_allclose(found, theirs.predict(X), strict=True)
    with pytest.raises(ValueError, match="3 features"):
        model.predict(np.ones((2, 3)))


def test_a_network_that_is_set_by_hand_has_the_activation_that_it_names():
    model = astr.MLPRegressor(activation="relu")
    model.coefs_, model.intercepts_ = [[[1, -1]], [[1], [1]]], [[0, 0], [0]]
    assert list(model.predict([[-2.0], [3.0]])) == [2, 3]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", LINEAR)
def test_predicting_without_the_offset_of_the_fit_warns(kind):
    random = np.random.default_rng(0)
    X, offset, model = random.normal(size=(60, 2)), random.normal(size=60), kind()
    y = np.exp(X[:, 0] + offset + random.normal(size=60))
    y = y > 1 if is_classifier(model) else y
    model = pickle.loads(pickle.dumps(model.fit(X, y, offset=offset)))
    names = ["predict", "decision_function", "predict_proba", "predict_log_proba", "score"]
    for name in filter(lambda name: hasattr(model, name), names):
        method, arguments = getattr(model, name), (X, y) if name == "score" else (X,)
        with pytest.warns(UserWarning, match="fitted with an offset") as caught:
            without = method(*arguments)
        assert len(caught) == 1 and (caught[0].filename == __file__ or name == "score")
        with warnings.catch_warnings(action="error"):
            np.testing.assert_array_equal(method(*arguments, offset=0), without)
            assert np.any(method(*arguments, offset=offset) != without)
    model.fit(X, y)
    with warnings.catch_warnings(action="error"):
        model.predict(X)
