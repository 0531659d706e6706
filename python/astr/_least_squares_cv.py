"""Sparse least squares whose penalty is chosen by cross-validation."""

from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from sklearn.model_selection import check_cv

from ._alphas import grid_of_alphas
from ._job import Data, Result, Settings, mixed, number, solve
from ._least_squares import Sparse
from ._routing import RoutingMixin
from ._search import Fold, fit_paths


class Searched(RoutingMixin, Sparse):
    alphas: Any
    eps: float

    _takes_columns: ClassVar[bool] = False

    def _is_penalised(self) -> bool:
        return True

    def _solve(self, data: Data, settings: Settings) -> list[Result]:
        ratios = [number("l1_ratio", ratio, most=1) for ratio in np.ravel(self.l1_ratio)]
        grid = grid_of_alphas(data, settings, ratios, self.alphas, self.eps)
        paths = [
            [mixed(a, r) for a in alphas.tolist()] for r, alphas in zip(ratios, grid, strict=True)
        ]
        splits = check_cv(self.cv).split(data.features.X, data.labels, **self._routed)
        found = fit_paths(
            data, settings, [Fold(path, *split) for split in splits for path in paths]
        )
        self._warn_of("a fold", found.results)
        errors = np.moveaxis(found.errors.reshape(-1, *grid.shape), 0, -1)
        at = np.unravel_index(errors.mean(axis=-1).argmin(), grid.shape)
        self.alpha_, self.mse_path_ = float(grid[at]), np.squeeze(errors)
        self.alphas_ = grid if len(ratios) > 1 and isinstance(self.alphas, Integral) else grid[0]
        self._chosen_ratio = ratios[at[0]]
        return solve(data, settings, mixed(self.alpha_, self._chosen_ratio))


class ElasticNetCV(Searched):
    """`ElasticNet` with `alpha` and `l1_ratio` chosen by cross-validation, as in scikit-learn."""

    def __init__(
        self,
        *,
        l1_ratio: Any = 0.5,
        eps: float = 1e-3,
        alphas: Any = 100,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int = 1000,
        tol: float = 1e-4,
        cv: Any = None,
        copy_X: bool = True,
        verbose: int = 0,
        n_jobs: int | None = None,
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

    @property
    def l1_ratio_(self) -> float:
        """The ratio that was chosen."""
        return self._chosen_ratio


class LassoCV(Searched):
    """`Lasso` with `alpha` chosen by cross-validation, as in scikit-learn."""

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: Any = 100,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int = 1000,
        tol: float = 1e-4,
        copy_X: bool = True,
        cv: Any = None,
        verbose: int = False,
        n_jobs: int | None = None,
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
