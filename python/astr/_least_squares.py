"""Least squares, with each penalty."""

from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse

from ._alphas import grid_of_alphas
from ._job import Layers, Problem, Result, Strengths, mixed, number
from ._linear import LinearMixin, SummaryMixin
from ._regressor import Regressor
from ._search import Fold, fit_paths


class LeastSquares(LinearMixin, Regressor):
    _takes_columns: ClassVar[bool] = True

    def _problem(self) -> Problem:
        return Problem("linear", bool(self.fit_intercept))

    def _set_layers(self, layers: Layers) -> None:
        ((weights, biases),) = layers
        self.coef_ = weights if len(weights) > 1 else weights[0]
        self.intercept_ = biases if self._y_has_columns else biases[0]
        self.intercept_ = self.intercept_ if self.fit_intercept else 0.0


class LinearRegression(SummaryMixin, LeastSquares):
    """Ordinary least squares, as in scikit-learn."""

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        tol: float = 1e-6,
        n_jobs: int | None = None,
        positive: bool = False,
        device: str = "auto",
        gpu_memory: int | str | None = None,
        storage: str = "auto",
        lower_bounds: Any = None,
        upper_bounds: Any = None,
        penalty_factor: Any = None,
    ) -> None:
        self._keep(locals())

    def _is_penalised(self) -> bool:
        return False

    def _strengths(self, total_weight: float) -> Strengths:
        return 0.0, 0.0

    def _set_layers(self, layers: Layers) -> None:
        super()._set_layers(layers)
        self.coef_ = layers[0][0] if self._y_has_columns else self.coef_


class Ridge(SummaryMixin, LeastSquares):
    """Least squares with an L2 penalty, as in scikit-learn: |y - Xw|^2 + alpha |w|^2."""

    solver: str
    _solvers: ClassVar[tuple[str, ...]] = (
        "auto",
        "cholesky",
        "lbfgs",
        "lsqr",
        "sag",
        "saga",
        "sparse_cg",
        "svd",
    )

    def __init__(
        self,
        alpha: Any = 1.0,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int | None = None,
        tol: float = 1e-4,
        solver: str = "auto",
        positive: bool = False,
        random_state: Any = None,
        device: str = "auto",
        gpu_memory: int | str | None = None,
        storage: str = "auto",
        lower_bounds: Any = None,
        upper_bounds: Any = None,
        penalty_factor: Any = None,
    ) -> None:
        self.alpha = alpha
        self._keep(locals())

    def _is_penalised(self) -> bool:
        return bool(np.any(self.alpha))

    def _record(self, results: list[Result]) -> None:
        # Scripts read this back. Whatever it names, the fit is astr's own.
        self.solver_ = self.solver
        super()._record(results)

    def _strengths_of(self, output: int, outputs: int, total_weight: float) -> Strengths:
        alphas = np.ravel(self.alpha)
        if len(alphas) not in (1, outputs):
            raise ValueError(f"there are {len(alphas)} values of alpha for {outputs} targets")
        return mixed(number("alpha", alphas[output % len(alphas)]) / total_weight, 0)


class Sparse(LeastSquares):
    l1_ratio: Any = 1.0

    @property
    def sparse_coef_(self) -> Any:
        """`coef_` as a sparse matrix."""
        return sparse.csr_matrix(np.atleast_2d(self.coef_))

    def _record(self, results: list[Result]) -> None:
        gaps = np.array([result["gap"] * result["objective"] for result in results])
        self.dual_gap_ = gaps if len(gaps) > 1 else gaps[0]
        super()._record(results)


class ElasticNet(SummaryMixin, Sparse):
    """Least squares with both penalties, as in scikit-learn.

    It minimises |y - Xw|^2 / 2n + alpha * (l1_ratio * |w|_1 + (1 - l1_ratio) / 2 * |w|^2).
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        precompute: Any = False,
        max_iter: int = 1000,
        copy_X: bool = True,
        tol: float = 1e-4,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        device: str = "auto",
        gpu_memory: int | str | None = None,
        storage: str = "auto",
        lower_bounds: Any = None,
        upper_bounds: Any = None,
        penalty_factor: Any = None,
    ) -> None:
        self.alpha = alpha
        self._keep(locals())

    def _is_penalised(self) -> bool:
        return bool(self.alpha != 0)

    def _strengths(self, total_weight: float) -> Strengths:
        return mixed(number("alpha", self.alpha), self.l1_ratio)

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        check_input: bool = True,
        *,
        offset: Any = None,
    ) -> Self:
        """Fit the model, as `LinearRegression` does. The input is always checked."""
        return super().fit(X, y, sample_weight, offset=offset)

    @classmethod
    def path(
        cls,
        X: Any,
        y: Any,
        *,
        l1_ratio: float = 0.5,
        eps: float = 1e-3,
        n_alphas: Any = None,
        alphas: Any = None,
        precompute: Any = "auto",
        Xy: Any = None,
        copy_X: bool = True,
        coef_init: Any = None,
        verbose: int = False,
        return_n_iter: bool = False,
        positive: bool = False,
        check_input: bool = True,
        **params: Any,
    ) -> tuple[Any, ...]:
        """Return the descending alphas, the weights with a column for each, and the duality gaps.

        As in scikit-learn, there is no intercept, and `l1_ratio` is 0.5 by default for `Lasso` too.
        `alphas` is their number, 100 by default, or their values. y has one column. `params` are
        parameters of `ElasticNet`, such as `tol`. The arguments from `precompute` to `verbose`, and
        `check_input`, have no effect.
        """
        model = ElasticNet(fit_intercept=False, positive=positive, **params)
        X, y = model._check_training_data(X, y)
        targets = np.require(y, np.float64, ["C", "A"]), 0
        data, settings = model._prepare(X, targets, model._problem(), (None, None), None, None)
        ratio = number("l1_ratio", l1_ratio, most=1)
        alphas = next(given for given in (alphas, n_alphas, 100) if given is not None)
        (alphas,) = grid_of_alphas(data, settings, [ratio], alphas, eps)
        found = fit_paths(data, settings, [Fold([mixed(a, ratio) for a in alphas.tolist()])])
        model._warn_of("a fit of the path", found.results)
        answer = alphas, found.parameters[0, :, 0, :-1].T, found.gaps[0]
        return (*answer, found.iterations[0].tolist()) if return_n_iter else answer


class Lasso(ElasticNet):
    """Least squares with an L1 penalty, as in scikit-learn: |y - Xw|^2 / 2n + alpha |w|_1."""

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        precompute: Any = False,
        copy_X: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-4,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        device: str = "auto",
        gpu_memory: int | str | None = None,
        storage: str = "auto",
        lower_bounds: Any = None,
        upper_bounds: Any = None,
        penalty_factor: Any = None,
    ) -> None:
        self._keep(locals())
