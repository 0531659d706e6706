"""Paths of penalties on the folds of a cross-validation."""

from typing import Any, NamedTuple

import numpy as np

from . import _native
from ._job import Data, Floats, Result, Settings, Strengths, Task, centred
from ._scores import linear_scores


class Fold(NamedTuple):
    path: list[Strengths]
    # Each picks rows as an index of NumPy does. With `test`, errors come back in place of weights.
    train: Any = None
    test: Any = None


class Found(NamedTuple):
    """Each array runs by fold, and then by step."""

    # By unit too, with its intercept last.
    parameters: Floats
    errors: Floats
    iterations: Any
    # The most that F is over its minimum.
    gaps: Floats
    # For warnings: the notices, and the fits that fell short.
    results: list[Result]


def fit_paths(data: Data, settings: Settings, folds: list[Fold]) -> Found:
    """Fit the folds side by side, each from its strongest penalty down. Their paths are as long."""
    # Small folds are solved closely, so that a choice between near ties is the exact one.
    asked = settings.tolerance
    tolerance = min(asked, 1e-12 if settings.storage == "f64" else 1)
    orders = [np.argsort(-np.sum(fold.path, axis=1), kind="stable") for fold in folds]
    tasks = [task_of(data, fold, order) for fold, order in zip(folds, orders, strict=True)]
    # The first task's targets serve all that have none, and measure the rows that are held out.
    is_first = tasks[0].targets is None
    given = [tasks[0]._replace(targets=data), *tasks[1:]] if is_first else [Task([], data), *tasks]
    settings = settings._replace(tolerance=tolerance)
    units = data.classes if settings.problem.name == "softmax" else 1
    width = data.features.X.shape[1] + 1 if any(task.held_out is None for task in tasks) else 0
    parameters = np.zeros((len(folds), len(orders[0]), units, width))
    arrays = data.features.arrays(settings)
    answers = _native.paths(arrays, settings, given, parameters.ravel())[-len(tasks) :]
    errors, iterations, gaps, results = [], [], [], []
    for fold, task, order, own, answer in zip(
        folds, tasks, orders, parameters, answers, strict=True
    ):
        back = np.argsort(order)
        if (back != np.arange(len(back))).any():
            own[:] = own[back]
        if units > 1:
            own[..., -1] = centred(own[..., -1], data.has_weight(task.rows))
        if task.held_out is not None:
            errors.append(answer["error"][back])
        elif fold.test is not None:
            misses = held_out_scores(data, fold.test, own)[..., 0] - data.labels[fold.test, None]
            errors.append(
                np.average(misses**2, 0, None if data.weights is None else data.weights[fold.test])
            )
        iterations.append(np.array(answer["iterations"])[back])
        gaps.append((answer["gap"] * answer["objective"])[back])
        results += for_warnings(answer, tolerance, asked)
    return Found(parameters, np.array(errors), np.array(iterations), np.array(gaps), results)


def for_warnings(answer: Result, tolerance: float, asked: float) -> list[Result]:
    """Return the fits of a path that fell short of what was asked, or else one that did not."""
    steps = zip(answer["status"], answer["gap"], answer["iterations"], strict=True)
    short = [
        (status, count)
        for status, gap, count in steps
        if status != "converged" and not tolerance < gap <= asked
    ]
    # A path is meant to start from a fit that is a constant.
    notices = [one for one in answer["notices"] if "than a constant" not in one]
    common = {"notices": notices, "device": answer["device"]}
    return [
        common | {"status": status, "iterations": count}
        for status, count in short or [("converged", 0)]
    ]


def task_of(data: Data, fold: Fold, order: Any) -> Task:
    task = Task([fold.path[at] for at in order], None)
    if fold.train is not None:
        counts = times_drawn(data, fold.train)
        task = task._replace(rows=np.flatnonzero(counts).astype(np.uint32))
        if counts.max(initial=1) > 1:
            # A row that is drawn twice counts twice.
            weights = counts * (1.0 if data.weights is None else data.weights)
            task = task._replace(targets=data._replace(weights=weights))
    if fold.test is not None and (counts := times_drawn(data, fold.test)).max(initial=1) == 1:
        task = task._replace(held_out=np.flatnonzero(counts).astype(np.uint32))
    return task


def times_drawn(data: Data, rows: Any) -> Any:
    return np.bincount(np.arange(data.rows)[rows], minlength=data.rows)


def held_out_scores(data: Data, rows: Any, parameters: Floats) -> Floats:
    """Return the score of each of some rows, by step of a path and by unit."""
    X, weights = data.features.X[rows], parameters.reshape(-1, parameters.shape[-1])
    # Under L1, few columns have any weight.
    used = np.flatnonzero(weights[:, :-1].any(axis=0))
    is_few = 0 < 4 * len(used) < X.shape[1]
    X, slopes = (X[:, used], weights[:, used]) if is_few else (X, weights[:, :-1])
    scores, _ = linear_scores(X, slopes, weights[:, -1].copy())
    scores = scores if data.offsets is None else scores + data.offsets[rows, None]
    return scores.reshape(-1, *parameters.shape[:-1])
