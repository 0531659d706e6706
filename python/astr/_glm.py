"""Regression on counts and amounts."""

from typing import Any, ClassVar

import numpy as np
from sklearn.metrics import d2_tweedie_score

from ._job import Floats, Layers, Problem, Strengths, mixed, number, require
from ._linear import SummaryMixin
from ._regressor import Regressor


class Generalised(SummaryMixin, Regressor):
    """It minimises half the mean deviance plus the penalty of `ElasticNet`.

    With the default `l1_ratio` of 0, that is alpha / 2 * |w|^2, as in scikit-learn.
    """

    power: float
    link = "auto"
    # For estimators that were pickled before there was such a parameter.
    l1_ratio: float = 0.0
    _solvers: ClassVar[tuple[str, ...]] = ("lbfgs", "newton-cg", "newton-cholesky")

    def __init__(
        self,
        *,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        solver: str = "lbfgs",
        max_iter: int = 100,
        tol: float = 1e-4,
        warm_start: bool = False,
        verbose: int = 0,
        device: str = "auto",
        gpu_memory: int | str | None = None,
        storage: str = "auto",
        l1_ratio: float = 0.0,
        positive: bool = False,
        lower_bounds: Any = None,
        upper_bounds: Any = None,
        penalty_factor: Any = None,
    ) -> None:
        self.alpha = alpha
        self._keep(locals())

    def _problem(self) -> Problem:
        if self.power != 0:
            number("power, unless it is 0,", self.power, least=1, most=2)
        require("link", self.link, "auto", "log" if self.power else "identity")
        return Problem("tweedie", bool(self.fit_intercept), power=float(self.power))

    def _is_penalised(self) -> bool:
        return bool(self.alpha != 0)

    def _strengths(self, total_weight: float) -> Strengths:
        return mixed(number("alpha", self.alpha), self.l1_ratio)

    def _set_layers(self, layers: Layers) -> None:
        ((self.coef_,), (self.intercept_,)) = layers[0]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = bool(self.power != 0)
        return tags

    def predict(self, X: Any, *, offset: Any = None) -> Floats:
        """Return the mean of the target for each row."""
        scores = super().predict(X, offset=offset)
        return np.exp(scores, out=scores) if self.power else scores

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> float:
        """Return D^2, the share of the deviance of a constant that the model explains."""
        means = self.predict(X, offset=offset)
        return float(d2_tweedie_score(y, means, sample_weight=sample_weight, power=self.power))


class PoissonRegressor(Generalised):
    """Regression on counts, with a log link, as in scikit-learn. `fit` also takes an `offset`."""

    power = 1.0


class GammaRegressor(Generalised):
    """Regression on amounts above 0, with a log link, as in scikit-learn."""

    power = 2.0


class TweedieRegressor(Generalised):
    """Regression with Tweedie's deviance, as in scikit-learn, for a power of 0 or from 1 to 2."""

    def __init__(
        self,
        *,
        power: float = 0.0,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        link: str = "auto",
        solver: str = "lbfgs",
        max_iter: int = 100,
        tol: float = 1e-4,
        warm_start: bool = False,
        verbose: int = 0,
        device: str = "auto",
        gpu_memory: int | str | None = None,
        storage: str = "auto",
        l1_ratio: float = 0.0,
        positive: bool = False,
        lower_bounds: Any = None,
        upper_bounds: Any = None,
        penalty_factor: Any = None,
    ) -> None:
        self._keep(locals())
