"""What the estimators share: scikit-learn's conventions around the native fit."""

import warnings
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special
from sklearn.base import ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array, check_random_state
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from . import _native
from ._features import FeatureMixin, aligned

Floats = NDArray[np.float64]
# For each layer, the weights of each unit and the biases.
Layers = list[tuple[Floats, Floats]]
# For each row, the position of its class. Two classes take a byte, to spare memory and time.
Labels = NDArray[np.uint8] | NDArray[np.uint32]


class Data(NamedTuple):
    values: NDArray[np.float32]
    structure: tuple[NDArray[np.uint64], NDArray[np.uint32]] | None
    columns: int
    labels: Labels
    classes: int
    weights: NDArray[np.float32] | None
    origins: list[tuple[int, float]]


class Settings(NamedTuple):
    problem: str
    hidden: int
    c: float
    intercept: bool
    device: str
    gpu_memory: str | None
    tolerance: float
    max_iterations: int
    seed: int
    start: list[tuple[Any, Any]] | None


def arrays(X: Any) -> tuple[NDArray[np.float32], Any]:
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


def encode(y: NDArray[Any]) -> tuple[NDArray[Any], Labels]:
    """Return the sorted classes, and the position of each label among them."""
    if y.dtype.kind in "biuf":
        # Sorting millions of labels would take longer than the fit.
        ends = np.array([y.min(), y.max()])
        positive = y == ends[1]
        if np.count_nonzero(positive) + np.count_nonzero(y == ends[0]) == len(y):
            check_classification_targets(ends)
            return ends, positive.view(np.uint8)
    check_classification_targets(y)
    classes, labels = np.unique(y, return_inverse=True)
    return classes, labels.astype(np.uint32)


def row_weights(sample_weight: Any, rows: int) -> NDArray[np.float32] | None:
    if sample_weight is None:
        return None
    weights = np.asarray(sample_weight)
    if weights.ndim == 0:
        weights = np.full(rows, weights)
    weights = check_array(weights, ensure_2d=False, input_name="sample_weight")
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight has shape {weights.shape}, not {(rows,)}")
    return np.ascontiguousarray(weights, dtype=np.float32)


def whole_number(name: str, value: Any, least: int) -> int:
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


class Classifier(ClassifierMixin, FeatureMixin):
    C: float
    class_weight: Any
    warm_start: bool
    random_state: Any
    device: str
    # Estimators pickled before there was such a parameter find it here.
    gpu_memory: int | str | None = None
    tol: float
    max_iter: int

    def _problem(self, classes: int) -> tuple[str, int, bool]:
        """Return the problem, its hidden units, and whether it has an intercept."""
        raise NotImplementedError

    def _get_layers(self) -> Layers:
        raise NotImplementedError

    def _set_layers(self, layers: Layers) -> None:
        raise NotImplementedError

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _weights(
        self, classes: NDArray[Any], labels: Labels, own: NDArray[np.float32] | None
    ) -> NDArray[np.float32] | None:
        if self.class_weight is None:
            return own
        weights = np.ones(len(labels)) if own is None else own.astype(np.float64)
        with np.errstate(divide="ignore"):
            factors = compute_class_weight(
                self.class_weight, classes=classes, y=classes[labels], sample_weight=weights
            )
        # Balancing gives an infinite factor to a class whose rows all have weight zero.
        weights = weights * np.where(np.isinf(factors), 0.0, factors)[labels]
        return np.ascontiguousarray(weights, dtype=np.float32)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. X is rounded to float32; in C order and float32, it is not copied.

        A pandas or polars frame may have text, categories, dates and gaps.
        """
        warm = self.warm_start and hasattr(self, "classes_")
        start, old_names = (self._get_layers(), self._named_features()) if warm else ([], None)
        X, y = self._check_training_data(X, y)
        classes, labels = encode(y)
        problem, hidden, intercept = self._problem(len(classes))
        own_weights = row_weights(sample_weight, len(y))
        X, origins = self._learn_features(X, own_weights, self.C != np.inf, bool(intercept))
        if warm:
            start[0] = aligned(start[0][0], old_names, self._named_features()), start[0][1]
        # Without a seed, runs still repeat, as those of scikit-learn's default solver do.
        seed = self.random_state
        settings = Settings(
            problem=problem,
            hidden=hidden,
            c=self.C,
            intercept=bool(intercept),
            device=self.device,
            gpu_memory=None if self.gpu_memory is None else str(self.gpu_memory),
            tolerance=self.tol,
            max_iterations=whole_number("max_iter", self.max_iter, 0),
            seed=0 if seed is None else int(check_random_state(seed).randint(2**31 - 1)),
            start=[(w.tolist(), b.tolist()) for w, b in start] if warm else None,
        )
        weights = self._weights(classes, labels, own_weights)
        data = Data(*arrays(X), X.shape[1], labels, len(classes), weights, origins)
        result = _native.fit(data, settings)

        self._set_layers([(np.array(w), np.array(b)) for w, b in result["layers"]])
        self.classes_ = classes
        self.trace_: dict[str, Floats] = result["trace"]
        self.n_iter_ = np.array([len(self.trace_["seconds"]) - 1], dtype=np.int32)
        self.status_: str = result["status"]
        self.objective_: float = result["objective"]
        self.n_passes_: float = result["passes"]
        self.solve_seconds_: float = result["solve_seconds"]
        self.device_: str = result["device"]
        if self.status_ == "converged":
            for notice in result["notices"]:
                warnings.warn(notice, RuntimeWarning, stacklevel=2)
        else:
            remedy = "use a finite C" if self.C == np.inf else "loosen tol or lower C"
            remedy = "raise max_iter" if self.status_ == "max_iter" else remedy
            causes = [notice.removesuffix("; use a lambda above 0") for notice in result["notices"]]
            parts = [f"the fit did not converge ({self.status_})", *causes, remedy]
            warnings.warn("; ".join(parts), ConvergenceWarning, stacklevel=2)
        return self

    def decision_function(self, X: Any) -> Floats:
        """Return the score of the second of two classes, or else the score of each class."""
        check_is_fitted(self, "classes_")
        (weights, biases), *later = self._get_layers()
        scores = self._features(X).scores(weights) + biases
        for weights, biases in later:
            scores = special.expit(scores) @ weights.T + biases
        if len(self.classes_) == 2:
            scores = scores[:, 0] if scores.shape[1] == 1 else scores[:, 1] - scores[:, 0]
        return np.asarray(scores)

    def predict(self, X: Any) -> NDArray[Any]:
        """Return the most probable class of each row."""
        scores = self.decision_function(X)
        chosen = (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        return np.asarray(self.classes_[chosen])

    def predict_log_proba(self, X: Any) -> Floats:
        """Return the logarithm of the probability of each class, in the order of `classes_`."""
        scores = self.decision_function(X)
        if scores.ndim == 1:
            scores = np.column_stack([np.zeros_like(scores), scores])
        return np.asarray(special.log_softmax(scores, axis=1))

    def predict_proba(self, X: Any) -> Floats:
        """Return the probability of each class, in the order of `classes_`."""
        return np.exp(self.predict_log_proba(X))
