"""What crosses to the native code and back."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.utils import check_array

Floats = NDArray[np.float64]
Weights = NDArray[np.float32] | None
# For each layer, the weights of each unit and the biases.
Layers = list[tuple[Floats, Floats]]
# For each row, the position of its class. Two classes take a byte, to spare memory and time.
Labels = NDArray[np.uint8] | NDArray[np.uint32]
# The lambda of lambda * |x|^2, and that of l1 * |x|_1, beside a mean loss.
Strengths = tuple[float, float]
Result = dict[str, Any]


class Data(NamedTuple):
    values: NDArray[np.float32]
    structure: tuple[NDArray[np.uint64], NDArray[np.uint32]] | None
    # The same values before they were rounded, for a fit in float64.
    doubles: Floats | None
    rows: int
    columns: int
    origins: list[tuple[int, float]]
    # Real targets have no classes.
    labels: Labels | Floats
    classes: int
    weights: Weights
    offsets: Floats | None

    def total_weight(self, rows: Any = None) -> float:
        if self.weights is None:
            return float(self.rows if rows is None else len(rows))
        total = (self.weights if rows is None else self.weights[rows]).sum(dtype=np.float64)
        # The native code says what is wrong with such weights.
        return float(total) if 0 < total < np.inf else 1.0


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


def arrays(X: Any) -> tuple[Any, Any]:
    """Return the values of a checked matrix and its sparse structure, uncopied if possible."""
    if not sparse.issparse(X):
        return np.require(X, requirements=["C", "A"]).reshape(-1), None
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    indices = np.ascontiguousarray(X.indices[: X.nnz], dtype=np.int32).view(np.uint32)
    return np.require(X.data[: X.nnz], requirements=["C", "A"]), (
        X.indptr.astype(np.uint64),
        indices,
    )


def per_row(name: str, values: Any, rows: int, dtype: Any) -> Any:
    """Return a finite number for each row, from those or from one for all; or None."""
    if values is None:
        return None
    values = np.asarray(values)
    values = np.full(rows, values) if values.ndim == 0 else values
    values = check_array(values, ensure_2d=False, input_name=name)
    if values.shape != (rows,):
        raise ValueError(f"{name} has shape {values.shape}, not {(rows,)}")
    return np.require(values, dtype, ["C", "A"])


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
