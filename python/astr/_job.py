"""What crosses to the native code and back."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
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


# float32 holds every whole number up to this.
LARGEST_EXACT = 2**24


class Arrays(NamedTuple):
    values: NDArray[np.float32] | Floats
    by_column: bool
    structure: tuple[NDArray[np.uint64], NDArray[np.uint32]] | None
    columns: int
    # The features whose own type is float32, unless that is so for all.
    singles: Sequence[int] | None
    # Whether a dense array that mostly repeats one value in each column may be stored as sparse.
    may_thin: bool
    # For float64 values, as many to round them into.
    room: NDArray[np.float32]


class Features(NamedTuple):
    # An array or a canonical CSR matrix, of float32 or float64.
    X: Any
    singles: Sequence[int] | None

    @classmethod
    def of(cls, X: Any, singles: Sequence[int] = ()) -> "Features":
        """X is a checked array or CSR matrix. `singles` were float32 before it became float64."""
        if sparse.issparse(X) and not X.has_canonical_format:
            X = X.copy()
            X.sum_duplicates()
        values = X.data[: X.nnz] if sparse.issparse(X) else X
        if X.dtype.kind == "f" and X.dtype.itemsize <= 4:
            return cls(X.astype(np.float32, copy=False), None)
        is_small = X.dtype.kind in "biu" and (
            max(int(values.max(initial=0)), -int(values.min(initial=0))) <= LARGEST_EXACT
        )
        return cls(X.astype(np.float32 if is_small else np.float64, copy=False), singles)

    def arrays(self, settings: "Settings") -> Arrays:
        """Return what a fit takes. Contiguous float64, and float32 in C order, are not copied."""
        X, values, structure = self.X, self.X, None
        if sparse.issparse(X):
            indices = np.ascontiguousarray(X.indices[: X.nnz], dtype=np.int32).view(np.uint32)
            values, structure = X.data[: X.nnz], (X.indptr.astype(np.uint64), indices)
        values = np.ascontiguousarray(values) if X.dtype == np.float32 else values
        as_given = settings.device in ("auto", "cpu") and settings.storage in ("auto", "f64")
        room = np.empty(values.size if X.dtype == np.float64 else 0, np.float32)
        may_thin = settings.problem.is_convex() and as_given
        return Arrays(*flat(values), structure, X.shape[1], self.singles, may_thin, room)


class Data(NamedTuple):
    features: Features
    rows: int
    # Real targets have no classes.
    labels: Labels | Floats
    classes: int
    weights: Weights
    offsets: Floats | None
    # For standard errors, the number of each row's cluster.
    clusters: NDArray[np.uint32] | None = None

    def total_weight(self, rows: Any = None) -> float:
        if self.weights is None:
            return float(self.rows if rows is None else len(rows))
        total = (self.weights if rows is None else self.weights[rows]).sum()
        # The native code says what is wrong with such weights.
        return float(total) if 0 < total < np.inf else 1.0

    def of_rows(self, rows: NDArray[np.intp]) -> "Data":
        features = self.features._replace(X=self.features.X[rows])
        weights, offsets = (
            None if own is None else own[rows] for own in (self.weights, self.offsets)
        )
        labels: Any = np.ascontiguousarray(self.labels[..., rows])
        return Data(features, len(rows), labels, self.classes, weights, offsets)

    def followed_by(self, later: "Data") -> "Data":
        both = self, later
        parts = [data.features.X for data in both]
        X = sparse.vstack(parts, "csr") if any(map(sparse.issparse, parts)) else np.vstack(parts)
        weights = [np.ones(data.rows) if data.weights is None else data.weights for data in both]
        offsets = [np.zeros(data.rows) if data.offsets is None else data.offsets for data in both]
        labels: Any = np.concatenate([self.labels, later.labels], axis=-1)
        own_offsets = None if later.offsets is None else np.concatenate(offsets)
        return Data(
            Features.of(X), X.shape[0], labels, later.classes, np.concatenate(weights), own_offsets
        )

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
    # Whether a network is kept from overfitting in the way that suits the number of rows.
    stops_early: bool = False
    # For `partial_fit`: the rows of all earlier calls, and those of this one.
    stream: tuple[int, int] | None = None

    def is_convex(self) -> bool:
        return not self.hidden and self.name != "nls"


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
    # Each of these has a number for each feature, if it is given.
    penalty_factors: Floats | None = None
    lower_bounds: Floats | None = None
    upper_bounds: Floats | None = None
    robust: bool = False

    def limits(self, features: int) -> tuple[Floats, Floats, Floats]:
        """Return the penalty factor, the lower bound and the upper bound of each feature."""

        def filled(given: Floats | None, usual: float) -> Floats:
            return np.full(features, usual) if given is None else given

        return (
            filled(self.penalty_factors, 1.0),
            filled(self.lower_bounds, -np.inf),
            filled(self.upper_bounds, np.inf),
        )


class Task(NamedTuple):
    """One of the paths that a native call fits to the same features."""

    path: list[Strengths]
    # None stands for those of the first task.
    targets: Data | None
    # The rows to fit to, if not all, and those whose mean squared error is wanted.
    rows: NDArray[np.uint32] | None = None
    held_out: NDArray[np.uint32] | None = None
    start: list[tuple[Any, Any]] | None = None


def solve(data: Data, settings: Settings, strengths: Strengths) -> list[Result]:
    """Return a list of one fit."""
    return solve_each(data, settings, [Task([strengths], data, start=settings.start)])


def solve_each(data: Data, settings: Settings, tasks: list[Task]) -> list[Result]:
    """Return the one fit of each task."""
    results = _native.fit(data.features.arrays(settings), settings, tasks)
    for result in results if settings.problem.name == "softmax" else []:
        ((weights, biases),) = result["layers"]
        result["layers"] = [(weights, centred(np.array(biases), data.has_weight()))]
    return results


def centred(biases: Floats, has_weight: NDArray[np.bool_]) -> Floats:
    """Return the intercepts of the classes, which run along the last axis, with a sum of 0.

    A shift of all changes nothing, and scikit-learn's are so. That of a class without weight
    stands for minus infinity, so it has no part in the sum.
    """
    return np.asarray(biases - biases[..., has_weight].mean(axis=-1, keepdims=True))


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
    if not isinstance(value, float | Real) or not least <= float(value) <= most:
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
