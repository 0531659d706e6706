"""What the networks' own arguments mean."""

import inspect
import pickle
from typing import Any

import astr
import numpy as np
import pandas as pd
import pytest
from sklearn import datasets, neural_network, preprocessing
from sklearn.metrics import log_loss
from sklearn.utils.estimator_checks import parametrize_with_checks


def saddle(rows: int = 2000) -> tuple[Any, Any]:
    """Return features of very different sizes, and a target that no straight line predicts."""
    Z = np.random.default_rng(0).uniform(-1, 1, (rows, 2))
    return Z * [1000, 0.1] + [300, 0], Z[:, 0] * Z[:, 1]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks(
    [astr.MLPRegressor(hidden_layer_sizes=(10,), max_iter=30)],
    expected_failed_checks=lambda _: dict.fromkeys(
        [f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")],
        "a nonconvex fit may end at another local minimum",
    ),
)
def test_scikit_learns_checks(estimator: Any, check: Any) -> None:
    check(estimator)


@pytest.mark.parametrize("name", ["MLPClassifier", "MLPRegressor"])
def test_every_argument_of_the_namesake_is_accepted(name: str) -> None:
    theirs = inspect.signature(getattr(neural_network, name)).parameters
    assert theirs.keys() <= getattr(astr, name)().get_params().keys()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("activation", ["logistic", "tanh", "relu"])
def test_predictions_are_those_of_the_network_that_was_fitted(activation: str) -> None:
    X, y = saddle()
    model = astr.MLPClassifier((16, 8), activation, alpha=1e-3, epochs=20).fit(X, y > 0)
    assert [weights.shape for weights in model.coefs_] == [(2, 16), (16, 8), (8, 2)]
    assert model.status_ == "max_passes" and model.score(X, y > 0) > 0.95
    model = pickle.loads(pickle.dumps(model.set_params(activation="identity")))
    squares = sum((part**2).sum() for part in model.coefs_ + model.intercepts_)
    objective = log_loss(y > 0, model.predict_proba(X)) + 1e-3 * squares / (2 * len(y))
    assert model.objective_ == pytest.approx(objective, rel=1e-4)


@pytest.mark.filterwarnings("error")
def test_a_regressor_stops_early_on_raw_targets() -> None:
    X, y = saddle()
    y = 2e5 + 1e5 * (y + np.random.default_rng(1).normal(0, 0.1, len(y)))
    model = astr.MLPRegressor(early_stopping=True).fit(X, y)
    assert model.status_ == "early_stop" and model.score(X, y) > 0.88
    assert len(model.trace_["validation_loss"]) == model.n_iter_ + 1


@pytest.mark.parametrize(
    "settings",
    [
        {"activation": "swish"},
        {"early_stopping": "yes"},
        {"hidden_layer_sizes": ()},
        {"hidden_layer_sizes": (4, 0)},
        {"loss": "huber"},
        {"alpha": -1},
        {"epochs": 0},
        {"validation_fraction": 2},
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(settings: dict[str, Any]) -> None:
    with pytest.raises(ValueError, match=next(iter(settings))):
        astr.MLPRegressor(**settings).fit(*saddle(50))


def noisy(rows):
    X = np.random.default_rng(rows).normal(size=(rows + 4000, 10))
    y = X[:, 0] + X[:, 1] * X[:, 2] + np.random.default_rng(1).normal(0, 1.5, len(X))
    return X[:rows], y[:rows], X[rows:], y[rows:]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rows", [60, 400, 3000, 21_000])
def test_the_defaults_do_not_overfit(rows):
    X, y, U, v = noisy(rows)
    classifier, regressor = astr.MLPClassifier().fit(X, y > 0), astr.MLPRegressor().fit(X, y)
    assert classifier.status_ == regressor.status_ == "early_stop"
    assert log_loss(v > 0, classifier.predict_proba(U)) < (0.72 if rows < 100 else 0.65)
    assert regressor.score(U, v) > (-0.02 if rows < 100 else 0.25)


def test_an_explicit_false_is_honoured_and_no_longer_run_is_advised():
    X, y, *_ = noisy(400)
    with pytest.warns(UserWarning, match="may overfit") as caught:
        model = astr.MLPRegressor(early_stopping=False, max_iter=100).fit(X, y)
    assert "raise" not in str(caught[0].message) and model.score(X, y) > 0.9
    assert model.validation_scores_ is None and model.best_loss_ == min(model.loss_curve_)


@pytest.mark.parametrize(("offset", "scale"), [(1e5, 1), (0, 1e-7), (-1e12, 1e6)])
def test_targets_of_any_offset_and_scale_are_learnt(offset, scale):
    X, y = saddle(500)
    assert astr.MLPRegressor().fit(X, offset + scale * y).score(X, offset + scale * y) > 0.98


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("device", ["cpu", "gpu"])
def test_several_targets_share_the_hidden_layers(device):
    X, y = saddle(600)
    Y = np.column_stack([1e6 * y, 5 + 1e-3 * X[:, 1], np.abs(y)])
    model = astr.MLPRegressor(hidden_layer_sizes=(24,), epochs=25, device=device).fit(X, Y)
    assert [weights.shape for weights in model.coefs_] == [(2, 24), (24, 3)]
    Z, T = preprocessing.scale(X), preprocessing.scale(Y)
    theirs = neural_network.MLPRegressor(hidden_layer_sizes=(24,), random_state=0).fit(Z, T)
    assert model.n_outputs_ == 3 and model.score(X, Y) > theirs.score(Z, T)
    model.set_params(warm_start=True, epochs=5).fit(X, Y)
    assert model.score(X, Y) > theirs.score(Z, T)


def test_each_label_of_a_multilabel_target_has_a_logistic_output():
    X, y = saddle()
    Y = np.column_stack([y > 0, X[:, 0] > 800]).astype(int)
    model = astr.MLPClassifier(epochs=20, alpha=0).fit(X, Y)
    assert model.out_activation_ == "logistic" and list(model.classes_) == [0, 1]
    assert model.predict(X).shape == Y.shape and model.score(X, Y) > 0.95
    each = [log_loss(Y[:, k], model.predict_proba(X)[:, k]) for k in range(2)]
    assert model.loss_ == pytest.approx(sum(each), rel=1e-4)
    np.testing.assert_allclose(np.exp(model.predict_log_proba(X)), model.predict_proba(X))


def test_an_identity_network_under_the_poisson_loss_is_a_poisson_regression():
    X = np.random.default_rng(0).normal(size=(500, 3))
    y = np.random.default_rng(1).poisson(np.exp(1 + X @ [0.5, -0.3, 0]))
    model = astr.MLPRegressor("poisson", (4,), "identity", alpha=0, tol=1e-9).fit(X, y)
    expected = astr.PoissonRegressor(alpha=0).fit(X, y).predict(X)
    assert model.out_activation_ == "exp"
    np.testing.assert_allclose(model.predict(X), expected, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", ["MLPClassifier", "MLPRegressor"])
@pytest.mark.parametrize("stops", [False, True])
def test_every_fitted_attribute_of_the_namesake_is_there(name, stops):
    X, y = datasets.load_iris(return_X_y=True)
    ours, theirs = (
        getattr(module, name)(max_iter=20, early_stopping=stops).fit(X, y)
        for module in (astr, neural_network)
    )
    for attribute in (own for own in vars(theirs) if own.endswith("_") and own[0] != "_"):
        assert (getattr(ours, attribute) is None) == (getattr(theirs, attribute) is None), attribute
    assert (ours.n_outputs_, ours.out_activation_) == (theirs.n_outputs_, theirs.out_activation_)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("part", "passes"), [(1, 1), (20, 4), (400, 10)])
def test_partial_fit_learns_from_a_stream_as_well_as_the_namesake(part, passes):
    X, y = datasets.load_digits(return_X_y=True)
    X, ink = X / 16, X[:, 20] * X[:, 43] / 256
    for name, target, more in [
        ("MLPClassifier", y, {"classes": range(10)}),
        ("MLPRegressor", ink, {}),
    ]:
        ours, theirs = (getattr(module, name)(random_state=0) for module in (astr, neural_network))
        for first in [*range(0, 400, part)] * passes:
            for model in ours, theirs:
                model.partial_fit(X[first:][:part], target[first:][:part], **more)
        assert ours.t_ == 400 * passes and len(ours.loss_curve_) == len(theirs.loss_curve_)
        assert ours.score(X, target) > theirs.score(X, target) - 0.03, name


def test_partial_fit_keeps_the_classes_and_the_encoding_of_its_first_call():
    frame = pd.DataFrame({"size": np.arange(60) % 7, "kind": ["a", "b", "c"] * 20})
    y = np.where(frame["kind"] == "b", "yes", "no")
    with pytest.raises(ValueError, match="classes must be passed"):
        astr.MLPClassifier().partial_fit(frame, y)
    model = astr.MLPClassifier().partial_fit(frame, y, classes=["yes", "no", "maybe"])
    for _ in range(20):
        model = pickle.loads(pickle.dumps(model)).partial_fit(frame[:0:-1], y[:0:-1])
    assert list(model.classes_) == ["maybe", "no", "yes"] and model.score(frame, y) == 1
    with pytest.raises(ValueError, match="not among the classes"):
        model.partial_fit(frame[:1], ["never"])
