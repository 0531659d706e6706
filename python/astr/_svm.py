"""The linear support vector machine."""

from typing import Any

import numpy as np
from scipy import sparse

from ._classifier import Classifier
from ._job import (
    Data,
    Features,
    Floats,
    Labels,
    Problem,
    Result,
    Settings,
    Task,
    Weights,
    number,
    require,
    solve_each,
)
from ._linear import SparsifyMixin


class LinearSVC(SparsifyMixin, Classifier):
    """A support vector machine with the squared hinge, each class against the rest.

    As in scikit-learn, the intercept is the penalised weight of a constant feature, whose value is
    `intercept_scaling`. That takes a copy of X.
    """

    def __init__(
        self,
        penalty: str = "l2",
        loss: str = "squared_hinge",
        *,
        dual: Any = "auto",
        tol: float = 1e-4,
        C: float = 1.0,
        multi_class: str = "ovr",
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: Any = None,
        verbose: int = 0,
        random_state: Any = None,
        max_iter: int = 1000,
        device: str = "auto",
        gpu_memory: int | str | None = None,
        storage: str = "auto",
        positive: bool = False,
        lower_bounds: Any = None,
        upper_bounds: Any = None,
        penalty_factor: Any = None,
    ) -> None:
        self.penalty, self.loss, self.multi_class = penalty, loss, multi_class
        self.intercept_scaling = intercept_scaling
        self._keep(locals())

    def _problem(self, classes: int) -> Problem:
        require("loss", self.loss, "squared_hinge")
        require("multi_class", self.multi_class, "ovr")
        return Problem("squared-hinge", intercept=False)

    def _l1_ratio(self) -> float:
        require("penalty", self.penalty, "l1", "l2")
        return float(self.penalty == "l1")

    def _count_iterations(self, count: int) -> None:
        self.n_iter_ = max(count, 1)

    def _weights(self, classes: Any, labels: Labels, own: Weights) -> Weights:
        """With over two classes, a class's weight counts only in its own fit against the rest."""
        return super()._weights(classes, labels, own) if len(classes) <= 2 else own

    def _solve(self, data: Data, settings: Settings) -> list[Result]:
        scaling = number("intercept_scaling", self.intercept_scaling, least=1e-30)
        if self.fit_intercept:
            data = data._replace(features=with_constant(data.features, scaling))
            settings = with_unbounded_constant(settings)
        if data.classes <= 2:
            results = super()._solve(data, settings)
        else:
            labels, tasks = data.labels.astype(np.uint32), []
            factors = (
                np.ones(data.classes)
                if self.class_weight is None
                else self._class_factors(self.classes_, labels, data.weights)
            )
            for at, factor in enumerate(factors):
                chosen, own = labels == at, 1.0 if data.weights is None else data.weights
                weights = data.weights if factor == 1 else np.where(chosen, factor * own, own)
                part = data._replace(labels=chosen.view(np.uint8), classes=2, weights=weights)
                tasks.append(Task([self._strengths(part.total_weight())], part))
            results = solve_each(data, settings, tasks)
        for result in results if self.fit_intercept else []:
            ((weights,), _), *_ = result["layers"]
            result["layers"] = [([weights[:-1]], [scaling * weights[-1]])]
        return results

    def _set_layers(self, layers: Any) -> None:
        super()._set_layers(layers)
        self.intercept_ = self.intercept_ if self.fit_intercept else 0.0


def with_unbounded_constant(settings: Settings) -> Settings:
    """Return the settings for one more feature, which has the usual penalty and no bounds."""

    def widened(given: Floats | None, usual: float) -> Floats | None:
        return None if given is None else np.append(given, usual)

    return settings._replace(
        penalty_factors=widened(settings.penalty_factors, 1.0),
        lower_bounds=widened(settings.lower_bounds, -np.inf),
        upper_bounds=widened(settings.upper_bounds, np.inf),
    )


def with_constant(features: Features, value: float) -> Features:
    (X, singles), (rows, columns) = features, features.X.shape
    if X.dtype == np.float32 and float(np.float32(value)) != value:
        X, singles = X.astype(np.float64), range(columns) if singles is None else singles
    if not sparse.issparse(X):
        return Features(np.hstack([X, np.full((rows, 1), value, X.dtype)]), singles)
    parts = (
        np.full(rows, value, X.dtype),
        np.zeros(rows, np.int32),
        np.arange(rows + 1, dtype=np.int32),
    )
    return Features(sparse.hstack([X, sparse.csr_array(parts, (rows, 1))], format="csr"), singles)
