"""The peers, with all cores.

Each takes a task, converts its data off the clock, and returns a function from a tolerance to the
weights and the intercepts.
"""

import os
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import cyanure.estimators
import glum
import numpy as np
import snapml
from liblinear import liblinearutil
from scipy import sparse
from sets import Task
from sklearn.linear_model import LogisticRegression

Solver = Callable[[float], tuple[Any, Any]]
CORES = os.cpu_count()


def parameters(model: Any) -> tuple[Any, Any]:
    return model.coef_, model.intercept_


def scikit_learn(solver: str, dtype: str, task: Task) -> Solver:
    model = LogisticRegression(C=task.C, solver=solver, fit_intercept=task.intercept)
    X = task.X.astype(dtype)
    return lambda tol: parameters(model.set_params(tol=tol, max_iter=10**5).fit(X, task.y))


def intel(task: Task) -> Solver:
    # Its threads would not survive a fork, so it is imported in the process that times it.
    from sklearnex.linear_model import LogisticRegression as Accelerated

    model = Accelerated(C=task.C, fit_intercept=task.intercept, max_iter=10**5)
    X = task.X.astype("f8")
    return lambda tol: parameters(model.set_params(tol=tol).fit(X, task.y))


def liblinear(solver: int, task: Task) -> Solver:
    problem = liblinearutil.problem(2.0 * task.y - 1, sparse.csr_matrix(task.X, dtype="f8"))

    def solve(tol: float) -> tuple[Any, Any]:
        model = liblinearutil.train(problem, f"-s {solver} -c {task.C} -e {tol} -q")
        # A view of its weights: the wrapper's own getter makes a call for each.
        weights = np.ctypeslib.as_array(model.w, (model.nr_feature,))
        return np.pad(weights, (0, task.X.shape[1] - len(weights))) * model.get_labels()[0], 0.0

    return solve


def glum_irls(task: Task) -> Solver:
    X, y = task.X.astype("f8"), task.y.astype("f8")
    X, alpha = X.tocsc() if sparse.issparse(X) else X, 1 / (task.C * len(y))
    model = glum.GeneralizedLinearRegressor(
        family="binomial", alpha=alpha, l1_ratio=0, fit_intercept=task.intercept, max_iter=1000
    )
    return lambda tol: parameters(model.set_params(gradient_tol=tol).fit(X, y))


def snap_ml(task: Task) -> Solver:
    y, settings = 2 * task.y.astype("f4") - 1, {"max_iter": 10**5, "n_jobs": CORES, "dual": True}
    model = partial(snapml.LogisticRegression, regularizer=1 / task.C, **settings)
    return lambda tol: (model(tol=tol, fit_intercept=False).fit(task.X, y).coef_, 0.0)


def cyanure_auto(task: Task) -> Solver:
    y = task.y.astype("f4") if task.units > 1 else 2 * task.y.astype("f4") - 1
    model = partial(
        cyanure.estimators.Classifier,
        loss="multiclass-logistic" if task.units > 1 else "logistic",
        penalty="l2",
        lambda_1=1 / (task.C * len(y)),
        fit_intercept=task.intercept,
        max_iter=10**4,
        n_threads=CORES,
        verbose=False,
    )

    def solve(tol: float) -> tuple[Any, Any]:
        fitted = model(tol=tol).fit(task.X, y)
        return fitted.coef_.T, np.ravel(fitted.intercept_) if task.intercept else 0.0

    return solve


def any_task(_: Task) -> bool:
    return True


def modest(task: Task) -> bool:
    """Whether a matrix with a row and a column for each parameter is within reach."""
    return bool(task.units * task.X.shape[1] <= 10_000)


def plain_binary(task: Task) -> bool:
    """Others are another objective to LIBLINEAR and Snap ML, which penalise an intercept."""
    return task.units == 1 and not task.intercept


class Peer(NamedTuple):
    name: str
    make: Callable[[Any], Solver]
    takes: Callable[[Any], bool]


# The likelier to be fastest come first, since the others are stopped once they are behind.
PEERS = [
    Peer("LIBLINEAR -s 7", partial(liblinear, 7), plain_binary),
    Peer("newton-cg f32", partial(scikit_learn, "newton-cg", "f4"), any_task),
    Peer("newton-cholesky f32", partial(scikit_learn, "newton-cholesky", "f4"), modest),
    Peer("Cyanure", cyanure_auto, any_task),
    Peer("glum", glum_irls, lambda task: task.units == 1 and modest(task)),
    Peer("LIBLINEAR -s 0", partial(liblinear, 0), plain_binary),
    Peer("Snap ML", snap_ml, plain_binary),
    Peer("newton-cg f64", partial(scikit_learn, "newton-cg", "f8"), any_task),
    Peer("newton-cholesky f64", partial(scikit_learn, "newton-cholesky", "f8"), modest),
    Peer("scikit-learn-intelex", intel, any_task),
    Peer("lbfgs f32", partial(scikit_learn, "lbfgs", "f4"), any_task),
    Peer("lbfgs f64", partial(scikit_learn, "lbfgs", "f8"), any_task),
]
