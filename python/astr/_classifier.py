"""What the classifiers share."""

from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from scipy import special
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from ._base import Estimator
from ._job import Floats, Labels, Problem, Strengths, Weights, inverse_of_c, mixed, per_row
from ._scores import probabilities


def encode(y: NDArray[Any]) -> tuple[NDArray[Any], Labels]:
    """Return the sorted classes, and the position of each label among them."""
    if y.dtype.kind in "biuf":
        # Sorting millions of labels would take longer than the fit.
        ends = np.array([y.min(), y.max()])
        positive = y == ends[1]
        if np.count_nonzero(positive) + np.count_nonzero(y == ends[0]) == len(y):
            if not all(float(end).is_integer() for end in ends):
                check_classification_targets(ends)
            return ends, positive.view(np.uint8)
        if y.dtype.kind != "f" and 0 <= ends[0] <= ends[1] < len(y) // 2:
            places = y.astype(np.intp, copy=False)
            occurs = np.bincount(places) > 0
            positions = (np.cumsum(occurs) - 1).astype(np.uint32)
            return np.flatnonzero(occurs).astype(y.dtype), positions[places]
    check_classification_targets(y)
    classes, labels = np.unique(y, return_inverse=True)
    return classes, labels.astype(np.uint32)


class Classifier(ClassifierMixin, Estimator):
    C: float
    class_weight: Any

    _remedies: ClassVar[tuple[str, str]] = ("use a finite C", "loosen tol or lower C")

    def _problem(self, classes: int) -> Problem:
        raise NotImplementedError

    def _stored_problem(self) -> Problem:
        return self._problem(len(self.classes_))

    def _l1_ratio(self) -> float:
        return 0.0

    def _is_penalised(self) -> bool:
        return bool(self.C != np.inf)

    def _strengths(self, total_weight: float) -> Strengths:
        strength = inverse_of_c(self.C, total_weight) * self._is_penalised()
        return mixed(strength, self._l1_ratio())

    def _class_factors(self, classes: NDArray[Any], labels: Labels, own: Weights) -> Floats:
        weights = np.ones(len(labels)) if own is None else own
        with np.errstate(divide="ignore"):
            factors = compute_class_weight(
                self.class_weight, classes=classes, y=classes[labels], sample_weight=weights
            )
        # Balancing gives an infinite factor to a class whose rows all have weight zero.
        return np.where(np.isinf(factors), 0.0, factors)

    def _weights(self, classes: NDArray[Any], labels: Labels, own: Weights) -> Weights:
        if self.class_weight is None:
            return own
        factors = self._class_factors(classes, labels, own)[labels]
        return factors if own is None else own * factors

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> Self:
        """Fit the model to the numbers as given. In C order and float32, X is not copied.

        A pandas or polars frame may have text, categories, dates and gaps. With two classes,
        `offset` is added to the score of each row.
        """
        start, given = self._warm_start(), (X, y, sample_weight, offset)
        X, y = self._check_training_data(X, y)
        classes, labels = encode(y)
        problem = self._problem(len(classes))
        own = per_row("sample_weight", sample_weight, len(y))
        weights = own, self._weights(classes, labels, own)
        job = self._prepare(X, (labels, len(classes)), problem, weights, offset, start)
        self.classes_ = classes
        results = self._solve(*job)
        self._count_iterations(max(result["iterations"] for result in results))
        self._remember(given, results)
        self._record(results)
        return self

    def _count_iterations(self, count: int) -> None:
        self.n_iter_: Any = np.array([count], dtype=np.int32)

    def decision_function(self, X: Any, *, offset: Any = None) -> Floats:
        """Return the score of the second of two classes, or else the score of each class."""
        scores, offsets = self._predict_scores(X, offset)
        if scores.shape[1] <= 2:
            scores = scores[:, 0] if scores.shape[1] == 1 else scores[:, 1] - scores[:, 0]
        if offsets is not None:
            if scores.ndim > 1:
                raise ValueError("an offset needs two classes")
            scores += offsets
        return scores

    def predict(self, X: Any, *, offset: Any = None) -> NDArray[Any]:
        """Return the class with the highest score for each row."""
        scores = self.decision_function(X, offset=offset)
        chosen = (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        return np.take(self.classes_, chosen)

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> float:
        """Return the share of rows whose class is predicted."""
        return float(accuracy_score(y, self.predict(X, offset=offset), sample_weight=sample_weight))


class ProbabilisticClassifier(Classifier):
    # Their tol has always been the gap itself.
    _loosest_gap: ClassVar[float] = np.inf

    def predict_log_proba(self, X: Any, *, offset: Any = None) -> Floats:
        """Return the logarithm of the probability of each class, in the order of `classes_`."""
        scores = self.decision_function(X, offset=offset)
        if scores.ndim == 1:
            scores = np.column_stack([np.zeros_like(scores), scores])
        return np.asarray(special.log_softmax(scores, axis=1))

    def predict_proba(self, X: Any, *, offset: Any = None) -> Floats:
        """Return the probability of each class, in the order of `classes_`."""
        return probabilities(self.decision_function(X, offset=offset))
