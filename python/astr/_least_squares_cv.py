"""Sparse least squares whose penalty is chosen by cross-validation."""

from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from sklearn.model_selection import check_cv
from sklearn.utils import assert_all_finite

from ._job import Data, Floats, Result, Settings, mixed, number, solve, whole_number
from ._least_squares import Sparse
from ._rounding import Rounded
from ._search import fit_path, held_out_scores


class Searched(Sparse):
    alphas: Any
    eps: float
    cv: Any

    _takes_columns: ClassVar[bool] = False

    def _is_penalised(self) -> bool:
        return True

    def _grid(self, features: Rounded, data: Data, settings: Settings, ratios: Any) -> Floats:
        """Return the descending values of alpha for each ratio."""
        if not isinstance(self.alphas, Integral):
            alphas = sorted((number("alphas", alpha) for alpha in self.alphas), reverse=True)
            return np.tile(alphas, (len(ratios), 1))
        if min(ratios) == 0:
            raise ValueError("with l1_ratio=0 no alpha makes all weights zero; give the alphas")
        largest = np.maximum(self._largest_alphas(features, data, settings, ratios), 1e-15)
        least = number("eps", self.eps, least=1e-300) * largest
        return np.geomspace(largest, least, whole_number("alphas", self.alphas, 1), axis=1)

    def _largest_alphas(
        self, features: Rounded, data: Data, settings: Settings, ratios: Any
    ) -> list[float]:
        """Return, for each ratio, the least alpha that holds all penalised weights nearest to 0."""
        factors, lower, upper = settings.limits(features.X.shape[1])
        held, is_penalised = np.clip(0.0, lower, upper), factors > 0
        residuals = data.labels - (0.0 if data.offsets is None else data.offsets)
        if held.any() or not is_penalised.all():
            # The weights without a penalty are fitted beside those that are held.
            null = settings._replace(
                lower_bounds=np.where(is_penalised, held, lower),
                upper_bounds=np.where(is_penalised, held, upper),
                tolerance=min(settings.tolerance, 1e-10),
            )
            (((weights,), _),) = solve(data, null, [(0.0, 0.0)])[0]["layers"]
            residuals = residuals - features.source @ weights
        shares = (1.0 if data.weights is None else data.weights) / data.total_weight()
        slopes = shares * (residuals - self.fit_intercept * np.sum(shares * residuals))
        pulls = slopes @ features.source
        # With an intercept the slopes sum to 0, but for an error that a far origin would magnify.
        for column, origin in features.origins if self.fit_intercept else []:
            pulls[column] -= origin * slopes.sum()
        assert_all_finite(pulls, input_name="X")
        may_move = is_penalised & np.where(pulls > 0, held < upper, held > lower)
        needed, sizes = np.abs(pulls[may_move]) / factors[may_move], np.abs(held[may_move])
        return [np.max(needed / (ratio + (1 - ratio) * sizes), initial=0.0) for ratio in ratios]

    def _solve(self, features: Rounded, data: Data, settings: Settings) -> list[Result]:
        ratios = [number("l1_ratio", ratio, most=1) for ratio in np.ravel(self.l1_ratio)]
        grid, errors, fits = self._grid(features, data, settings, ratios), [], []
        for train, test in check_cv(self.cv).split(features.X, data.labels):
            weights = None if data.weights is None else data.weights[test]
            for ratio, alphas in zip(ratios, grid, strict=True):
                found, results = fit_path(data, settings, train, [mixed(a, ratio) for a in alphas])
                fits += results
                misses = held_out_scores(features, data, test, found)[..., 0]
                errors.append(np.average((misses - data.labels[test, None]) ** 2, 0, weights))
        self._warn_of("a fold", fits)
        path = np.moveaxis(np.reshape(errors, (-1, *grid.shape)), 0, -1)
        at = np.unravel_index(path.mean(axis=-1).argmin(), grid.shape)
        self.alpha_, self.mse_path_ = float(grid[at]), np.squeeze(path)
        self.alphas_ = grid if len(ratios) > 1 and isinstance(self.alphas, Integral) else grid[0]
        self._chosen_ratio = ratios[at[0]]
        return solve(data, settings, [mixed(self.alpha_, self._chosen_ratio)])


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
