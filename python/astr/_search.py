"""Paths of penalties on the folds of a cross-validation."""

from typing import Any

import numpy as np

from ._job import Data, Floats, Result, Settings, Strengths, solve
from ._rounding import Rounded
from ._scores import linear_scores


def fit_path(
    data: Data, settings: Settings, rows: Any, path: list[Strengths]
) -> tuple[Floats, list[Result]]:
    """Return each step's parameters, with a unit's intercept last, and the rest of its result."""
    chosen, counts = np.unique(np.arange(data.rows)[rows], return_counts=True)
    if counts.max(initial=1) > 1:
        # A row that is drawn twice counts twice.
        factors = np.bincount(chosen, counts, data.rows).astype(np.float64)
        data = data._replace(weights=factors if data.weights is None else factors * data.weights)
    # Small folds are solved closely, so that a choice between near ties is the exact one.
    asked = settings.tolerance
    tolerance = min(asked, 1e-12 if settings.storage == "f64" else 1)
    settings = settings._replace(rows=chosen.astype(np.uint32), tolerance=tolerance, start=None)
    order = sorted(range(len(path)), key=lambda at: -sum(path[at]))
    results = solve(data, settings, [path[at] for at in order])
    results = [results[at] for at in np.argsort(order)]
    for result in results:
        if tolerance < result["gap"] <= asked:
            result["status"] = "converged"
        # A path is meant to start from such a fit.
        result["notices"] = [one for one in result["notices"] if "than a constant" not in one]
    layers = (result.pop("layers")[0] for result in results)
    return np.array([np.column_stack([np.vstack(w), b]) for w, b in layers]), results


def held_out_scores(features: Rounded, data: Data, rows: Any, parameters: Floats) -> Floats:
    """Return the score of each of some rows, by step of a path and by unit."""
    weights = parameters.reshape(-1, parameters.shape[-1])
    scores, _ = linear_scores(features.source[rows], weights[:, :-1], weights[:, -1].copy())
    scores = scores if data.offsets is None else scores + data.offsets[rows, None]
    return scores.reshape(-1, *parameters.shape[:-1])
