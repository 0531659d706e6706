"""The values of alpha along a path of sparse least squares."""

from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import assert_all_finite

from ._job import Data, Floats, Settings, number, solve, whole_number


def grid_of_alphas(
    data: Data, settings: Settings, ratios: list[float], alphas: Any, eps: Any
) -> Floats:
    """Return the descending values of alpha for each ratio, from those or from their number."""
    if not isinstance(alphas, Integral):
        given = sorted((number("alphas", alpha) for alpha in alphas), reverse=True)
        return np.tile(given, (len(ratios), 1))
    if min(ratios) == 0:
        raise ValueError("with l1_ratio=0 no alpha makes all weights zero; give the alphas")
    largest = np.maximum(largest_alphas(data, settings, ratios), 1e-15)
    least = np.where(largest > 1e-15, number("eps", eps, least=1e-300), 1) * largest
    grid = np.geomspace(largest, least, whole_number("alphas", alphas, 1), axis=1)
    return np.asarray(
        grid.clip(np.minimum(least, largest)[:, None], np.maximum(least, largest)[:, None])
    )


def largest_alphas(data: Data, settings: Settings, ratios: list[float]) -> list[float]:
    """Return, for each ratio, the least alpha that holds all penalised weights nearest to 0."""
    X, intercept = data.features.X, settings.problem.intercept
    factors, lower, upper = settings.limits(X.shape[1])
    held, is_penalised = np.clip(0.0, lower, upper), factors > 0
    residuals = data.labels - (0.0 if data.offsets is None else data.offsets)
    if held.any() or not is_penalised.all():
        # The weights without a penalty are fitted beside those that are held.
        null = settings._replace(
            lower_bounds=np.where(is_penalised, held, lower),
            upper_bounds=np.where(is_penalised, held, upper),
            tolerance=min(settings.tolerance, 1e-10),
        )
        (((weights,), _),) = solve(data, null, (0.0, 0.0))[0]["layers"]
        residuals = residuals - X @ weights
    shares = (1.0 if data.weights is None else data.weights) / data.total_weight()
    slopes = shares * (residuals - intercept * np.sum(shares * residuals))
    # The threads of BLAS would go on spinning beside the fits.
    pulls = slopes @ X if sparse.issparse(X) else np.einsum("i,ij->j", slopes, X)
    assert_all_finite(pulls, input_name="X")
    if intercept:
        # The slopes then sum to 0, but for an error that a column far from 0 would magnify.
        first = X[[0]]
        pulls -= np.ravel(first.toarray() if sparse.issparse(X) else first) * slopes.sum()
    may_move = is_penalised & np.where(pulls > 0, held < upper, held > lower)
    needed, sizes = np.abs(pulls[may_move]) / factors[may_move], np.abs(held[may_move])
    return [np.max(needed / (ratio + (1 - ratio) * sizes), initial=0.0) for ratio in ratios]
