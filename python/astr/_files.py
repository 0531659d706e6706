"""From a fitted estimator to the command's model file, which `docs/models.md` describes."""

import json
import os
from typing import Any

import numpy as np

from . import _frames, _native
from ._job import Floats

# The keys of a model file that hold its weights.
LAYERS = ("hidden_weights", "hidden_biases", "hidden_layers", "weights", "intercept")
# The roles of the columns that give features.
INPUTS = ("number", "date", "factor")


def save(estimator: Any, path: str | os.PathLike[str]) -> None:
    layers = [(weights.copy(), biases) for weights, biases in estimator._get_layers()]
    file = estimator._file or problem_of(estimator, len(layers[-1][1])) | schema_of(estimator)
    if estimator._file is None and estimator._encoding is not None:
        turn_days_to_seconds(estimator, file, layers[0][0])
    *hidden, last = ({"weights": w.tolist(), "biases": b.tolist()} for w, b in layers)
    weights = {"hidden_layers": hidden, "weights": last["weights"], "intercept": last["biases"]}
    _native.save_model(json.dumps(file | weights), os.fspath(path))


def problem_of(estimator: Any, outputs: int) -> dict[str, Any]:
    problem, classes = estimator._stored_problem(), getattr(estimator, "classes_", [])
    if outputs > 1 and (len(classes) == 0 or problem.name == "logistic"):
        raise ValueError("a model file holds one target; use pickle for a model of several")
    name, power = problem.name, None
    if name == "tweedie":
        name = {0: "linear", 1: "poisson", 2: "gamma"}.get(problem.power, name)
        power = problem.power
    return {
        "format_version": 1,
        "problem": name,
        "power": power,
        "classes": [str(label) for label in classes],
        "activation": estimator._fitted_activation if problem.hidden else None,
    }


def schema_of(estimator: Any) -> dict[str, Any]:
    """Return the keys that say how a table's columns become features."""
    names = getattr(estimator, "feature_names_in_", None)
    if estimator._encoding is not None:
        schema: dict[str, Any] = json.loads(estimator._encoding)
    elif names is not None or estimator._means is not None or estimator._had_offset:
        count = estimator.n_features_in_
        means = [None] * count if estimator._means is None else np.ravel(estimator._means).tolist()
        pairs = zip(range(1, count + 1) if names is None else names, means, strict=True)
        schema = {"columns": [{"name": str(n), "role": "number", "mean": m} for n, m in pairs]}
    else:
        return {}
    columns = schema["columns"]
    if estimator._had_offset:
        columns.append({"name": "offset", "role": "offset"})
    ignored = [at for at, column in enumerate(columns) if column["role"] not in INPUTS]
    features = None if names is None else estimator._named_features()
    table = {"columns": len(columns), "ignored": ignored}
    return schema | {"column_names": features, "table": table, "reading": {}}


def turn_days_to_seconds(estimator: Any, file: dict[str, Any], weights: Floats) -> None:
    """A fit takes a duration in days, but a model file has it in seconds."""
    inputs, _, firsts = _native.outline(estimator._encoding)
    for column, feature in zip(inputs, firsts, strict=True):
        if column in estimator._durations:
            weights[:, feature] /= _frames.SECONDS_PER_DAY
            file["columns"][column]["mean"] *= _frames.SECONDS_PER_DAY
            for origin in (own for own in file["origins"] if own[0] == feature):
                origin[1] *= _frames.SECONDS_PER_DAY


def offset_of(estimator: Any, X: Any) -> Floats | None:
    """Return what a model from a file adds to its scores, if X is a frame with those columns."""
    columns = (estimator._file or {}).get("columns", [])
    added = [column for column in columns if column["role"] in ("offset", "exposure")]
    if not added or _frames.library(X) is None:
        return None
    places, total = _frames.find(X, [column["name"] for column in added]), np.zeros(len(X))
    for column, cells in zip(added, _frames.cells(X, places), strict=True):
        is_exposure = column["role"] == "exposure"
        if not isinstance(cells, _frames.Numbers) or is_exposure and (cells.values <= 0).any():
            wanted = "numbers above 0" if is_exposure else "numbers"
            raise ValueError(f"the column {column['name']!r} must hold {wanted}")
        total += np.log(cells.values) if is_exposure else cells.values
    return total
