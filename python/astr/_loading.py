"""From the command's model file to a fitted estimator."""

import json
import os
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import _native
from ._estimators import LogisticRegression, SigmoidLeastSquares
from ._files import INPUTS, LAYERS
from ._glm import GammaRegressor, PoissonRegressor, TweedieRegressor
from ._job import Layers
from ._least_squares import LinearRegression
from ._networks import MLPClassifier, MLPRegressor
from ._svm import LinearSVC

LINEAR: dict[str, Any] = {
    "logistic": LogisticRegression,
    "softmax": LogisticRegression,
    "nls": SigmoidLeastSquares,
    "squared-hinge": LinearSVC,
    "poisson": PoissonRegressor,
    "gamma": GammaRegressor,
}


def load(path: str | os.PathLike[str]) -> Any:
    """Return a fitted estimator from a model file of the `astr` command, or of `save`.

    It predicts from a frame with the columns of the training file, or from an array of those that
    the model reads. The file does not hold the penalty, so the parameters are at their defaults.
    """
    file = json.loads(_native.load_model(os.fspath(path)))
    layers = layers_of(file)
    estimator = network_of(file, layers) if len(layers) > 1 else linear_model_of(file)
    if file["classes"]:
        estimator.classes_ = typed(file["classes"])
    estimator._y_has_columns = False
    estimator._set_layers(layers)
    estimator._file = {key: value for key, value in file.items() if key not in LAYERS}
    follow_columns(estimator, file, layers[0][0].shape[1])
    return estimator


def layers_of(file: dict[str, Any]) -> Layers:
    pairs = [(layer["weights"], layer["biases"]) for layer in file.get("hidden_layers", [])]
    if "hidden_weights" in file:
        pairs.append((file["hidden_weights"], file["hidden_biases"]))
    pairs.append((file["weights"], file["intercept"]))
    return [(np.array(w, float, ndmin=2), np.array(b, float, ndmin=1)) for w, b in pairs]


def linear_model_of(file: dict[str, Any]) -> Any:
    if "liblinear_scores" in file:
        # Its scores choose a class, but are not those of a softmax.
        return LinearSVC()
    if file["problem"] == "tweedie":
        return TweedieRegressor(power=file["power"])
    return LINEAR.get(file["problem"], LinearRegression)()


def network_of(file: dict[str, Any], layers: Layers) -> Any:
    activation, sizes = file.get("activation", "sigmoid"), [len(b) for _, b in layers[:-1]]
    shape: dict[str, Any] = {"hidden_layer_sizes": tuple(sizes), "activation": activation}
    is_exponential = file["problem"] in ("poisson", "gamma") or file.get("power", 0) > 0
    loss, output = ("poisson", "exp") if is_exponential else ("squared_error", "identity")
    network: Any = MLPClassifier(**shape) if file["classes"] else MLPRegressor(loss, **shape)
    network._fitted_activation = activation
    network.out_activation_ = "softmax" if file["classes"] else output
    network.n_layers_, network.n_outputs_ = len(layers) + 1, len(layers[-1][1])
    return network


def typed(classes: list[str]) -> NDArray[Any]:
    """Return the classes with the type that pandas would give their column."""
    if sorted(label.lower() for label in classes) == ["false", "true"]:
        return np.array([label.lower() == "true" for label in classes])
    for kind in (int, float):
        with suppress(ValueError):
            numbers = np.array([kind(label) for label in classes if "_" not in label])
            if len(set(numbers)) == len(classes) and np.isfinite(numbers.astype(float)).all():
                return numbers
    return np.array(classes, object)


def follow_columns(estimator: Any, file: dict[str, Any], features: int) -> None:
    """Give the estimator the columns that the model reads, and how they become features."""
    columns, names = file.get("columns", []), file.get("column_names")
    inputs = [column for column in columns if column["role"] in INPUTS]
    estimator.n_features_in_ = len(inputs) or features
    estimator._had_offset = any(column["role"] in ("offset", "exposure") for column in columns)
    if names is not None:
        estimator.feature_names_in_ = np.array([own["name"] for own in inputs] or names, object)
    if inputs:
        gaps, origins = file.get("reading", {}).get("gaps", []), file.get("origins", [])
        estimator._encoding = json.dumps({"columns": inputs, "origins": origins, "gaps": gaps})
