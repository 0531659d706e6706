"""What the networks' own arguments mean."""

import inspect
import pickle
from typing import Any

import astr
import numpy as np
import pytest
from sklearn import neural_network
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
