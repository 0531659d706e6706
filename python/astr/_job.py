"""What crosses to the native code and back."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import check_array

from . import _native

Floats = NDArray[np.float64]
Weights = Floats | None
# For each layer, the weights of each unit and the biases.
Layers = list[tuple[Floats, Floats]]
# For each row, the position of its class. Two classes take a byte, to spare memory and time.
Labels = NDArray[np.uint8] | NDArray[np.uint32]
# The lambda of lambda * |x|^2, and that of l1 * |x|_1, beside a mean loss.
Strengths = tuple[float, float]
Result = dict[str, Any]


class Features(NamedTuple):
    values: NDArray[np.float32]
    structure: tuple[NDArray[np.uint64], NDArray[np.uint32]] | None
    columns: int
    origins: list[tuple[int, float]]
    # The values as given, if float32 may not hold them, and whether they run by column.
    doubles: tuple[Floats, bool] | None
    # Whether the values are whole numbers, which no rounding has touched.
    is_exact: bool
    # Among doubles, the features whose own type is float32.
    singles: Sequence[int]


class Data(NamedTuple):
    features: Features
    rows: int
    # Real targets have no classes.
    labels: Labels | Floats
    classes: int
    weights: Weights
    offsets: Floats | None

    def total_weight(self, rows: Any = None) -> float:
        if self.weights is None:
            return float(self.rows if rows is None else len(rows))
        total = (self.weights if rows is None else self.weights[rows]).sum()
        # The native code says what is wrong with such weights.
        return float(total) if 0 < total < np.inf else 1.0

    def has_weight(self, rows: Any = None) -> NDArray[np.bool_]:
        """Return whether each class has any weight in these rows."""
        rows = slice(None) if rows is None else rows
        weights = None if self.weights is None else self.weights[rows]
        return np.bincount(self.labels[rows].astype(np.intp), weights, self.classes) > 0


class Problem(NamedTuple):
    name: str
    intercept: bool
    hidden: Sequence[int] = ()
    activation: str = "sigmoid"
    epochs: float | None = None
    validation_fraction: float | None = None
    power: float = 1.5


class Settings(NamedTuple):
    problem: Problem
    device: str
    gpu_memory: str | None
    threads: int
    storage: str
    summary: bool
    tolerance: float
    max_iterations: int
    seed: int
    start: list[tuple[Any, Any]] | None
    # The rows to fit to, if not all.
    rows: NDArray[np.uint32] | None = None
    # Each of these has a number for each feature, if it is given.
    penalty_factors: Floats | None = None
    lower_bounds: Floats | None = None
    upper_bounds: Floats | None = None

    def limits(self, features: int) -> tuple[Floats, Floats, Floats]:
        """Return the penalty factor, the lower bound and the upper bound of each feature."""

        def filled(given: Floats | None, usual: float) -> Floats:
            return np.full(features, usual) if given is None else given

        return (
            filled(self.penalty_factors, 1.0),
            filled(self.lower_bounds, -np.inf),
            filled(self.upper_bounds, np.inf),
        )


def solve(data: Data, settings: Settings, path: list[Strengths]) -> list[Result]:
    """Return a fit for each pair of strengths."""
    results = _native.fit(data, settings, path)
    if settings.problem.name == "softmax" and settings.problem.intercept:
        # A shift of all intercepts changes nothing, and scikit-learn's sum to 0. The intercept of a
        # class without weight stands for minus infinity, so it has no part in the sum.
        counted = data.has_weight(settings.rows)
        for result in results:
            ((weights, biases),) = result["layers"]
            result["layers"] = [(weights, biases - np.mean(biases, where=counted))]
    return results


def flat(array: NDArray[Any]) -> tuple[NDArray[Any], bool]:
    """Return the entries of an array, uncopied if possible, and whether they run by column."""
    by_column = array.flags.fnc
    entries = array.ravel("F" if by_column else "C")
    return entries if entries.flags.aligned else entries.copy(), by_column


def per_row(name: str, values: Any, rows: int) -> Any:
    """Return a finite number for each row, from those or from one for all; or None."""
    if values is None:
        return None
    values = np.asarray(values)
    values = np.full(rows, values) if values.ndim == 0 else values
    values = check_array(values, ensure_2d=False, input_name=name)
    if values.shape != (rows,):
        raise ValueError(f"{name} has shape {values.shape}, not {(rows,)}")
    return np.require(values, np.float64, ["C", "A"])


def whole_number(name: str, value: Any, least: int) -> int:
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def number(name: str, value: Any, least: float = 0.0, most: float = np.inf) -> float:
    if not isinstance(value, Real) or not least <= float(value) <= most:
        raise ValueError(f"{name} must be a number from {least} to {most}, not {value!r}")
    return float(value)


def require(name: str, value: Any, *supported: Any) -> None:
    """Refuse a value of an argument that would change the model in a way that astr lacks."""
    if value not in supported:
        choices = " or ".join(map(repr, supported))
        raise ValueError(f"{name}={value!r} is not supported; astr takes {choices}")


def mixed(strength: float, l1_ratio: Any) -> Strengths:
    """Split scikit-learn's strength * (l1_ratio * |x|_1 + (1 - l1_ratio) / 2 * |x|^2)."""
    ratio = number("l1_ratio", l1_ratio, most=1)
    return strength * (1 - ratio) / 2, strength * ratio


def inverse_of_c(C: Any, total_weight: float) -> float:
    if not isinstance(C, Real) or not float(C) > 0:
        raise ValueError(f"C must be above 0, not {C}")
    return 1 / (float(C) * total_weight)
