"""Paths of penalties on the folds of a cross-validation."""

import warnings
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from . import _native
from ._job import Data, Floats, Settings, Strengths
from ._rounding import Rounded


def fit_path(
    data: Data, settings: Settings, rows: Any, path: list[Strengths]
) -> tuple[Floats, Any]:
    """Return each step's parameters, with a unit's intercept last, and its iterations."""
    chosen, counts = np.unique(np.arange(data.rows)[rows], return_counts=True)
    if counts.max(initial=1) > 1:
        # A row that is drawn twice counts twice.
        factors = np.bincount(chosen, counts, data.rows)
        weights = factors if data.weights is None else factors * data.weights
        data = data._replace(weights=weights.astype(np.float32))
    # Small folds are solved closely, so that a choice between near ties is the exact one.
    tolerance = min(settings.tolerance, 1e-12 if settings.storage == "f64" else 1)
    settings = settings._replace(rows=chosen.astype(np.uint32), tolerance=tolerance, start=None)
    order = sorted(range(len(path)), key=lambda at: -sum(path[at]))
    results = _native.fit(data, settings, [path[at] for at in order])
    results = [results[at] for at in np.argsort(order)]
    if any(result["status"] == "max_iter" for result in results):
        warnings.warn("a fold did not converge; raise max_iter", ConvergenceWarning, stacklevel=4)
    parameters = [np.column_stack([np.vstack(w), b]) for r in results for w, b in r["layers"]]
    return np.array(parameters), np.array([result["iterations"] for result in results])


def held_out_scores(features: Rounded, data: Data, rows: Any, parameters: Floats) -> Floats:
    """Return the score of each of some rows, by step of a path and by unit."""
    weights = parameters.reshape(-1, parameters.shape[-1])
    scores = features._replace(X=features.X[rows]).scores(weights[:, :-1]) + weights[:, -1]
    scores = scores if data.offsets is None else scores + data.offsets[rows, None]
    return scores.reshape(-1, *parameters.shape[:-1])
