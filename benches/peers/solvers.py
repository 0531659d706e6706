"""The peers, all on one objective: C = 0.5 and no intercept, with all cores.

Each takes an f32 matrix and labels of ±1, converts them off the clock, and returns a function from
a tolerance to the weights.
"""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import cyanure.estimators
import glum
import snapml
from liblinear import liblinearutil
from scipy import sparse
from sklearn.linear_model import LogisticRegression

Solver = Callable[[float], Any]
CORES = os.cpu_count()


def scikit_learn(solver: str, dtype: str, X: Any, y: Any) -> Solver:
    X, model = X.astype(dtype), LogisticRegression(C=0.5, solver=solver, fit_intercept=False)
    return lambda tol: model.set_params(tol=tol, max_iter=10**5).fit(X, y).coef_


def liblinear(solver: int, X: Any, y: Any) -> Solver:
    problem = liblinearutil.problem(y.astype("f8"), sparse.csr_matrix(X, dtype="f8"))

    def solve(tol: float) -> Any:
        model = liblinearutil.train(problem, f"-s {solver} -c 0.5 -e {tol} -q")
        return model.get_decfun(model.get_labels().index(1))[0]

    return solve


def glum_irls(X: Any, y: Any) -> Solver:
    X, y = X.astype("f8").tocsc() if sparse.issparse(X) else X.astype("f8"), (y > 0).astype("f8")
    model = glum.GeneralizedLinearRegressor(
        family="binomial", alpha=2 / len(y), l1_ratio=0, fit_intercept=False, max_iter=1000
    )
    return lambda tol: model.set_params(gradient_tol=tol).fit(X, y).coef_


def snap_ml(dual: bool, X: Any, y: Any) -> Solver:
    y, settings = y.astype("f4"), {"max_iter": 10**5, "n_jobs": CORES, "fit_intercept": False}
    model = partial(snapml.LogisticRegression, regularizer=2.0, dual=dual, **settings)
    return lambda tol: model(tol=tol).fit(X, y).coef_


def cyanure_auto(X: Any, y: Any) -> Solver:
    y, settings = y.astype("f4"), {"max_iter": 10**4, "n_threads": CORES, "verbose": False}
    model = partial(cyanure.estimators.Classifier, loss="logistic", penalty="l2", **settings)
    return lambda tol: model(lambda_1=2 / len(y), fit_intercept=False, tol=tol).fit(X, y).coef_


# For each column of the table: its variants, and whether they form a d x d matrix.
PEERS: dict[str, tuple[list[Callable[[Any, Any], Solver]], bool]] = {
    "newton-cholesky f32": ([partial(scikit_learn, "newton-cholesky", "f4")], True),
    "newton-cholesky f64": ([partial(scikit_learn, "newton-cholesky", "f8")], True),
    "glum": ([glum_irls], True),
    "LIBLINEAR": ([partial(liblinear, 0), partial(liblinear, 7)], False),
    "lbfgs f32": ([partial(scikit_learn, "lbfgs", "f4")], False),
    "lbfgs f64": ([partial(scikit_learn, "lbfgs", "f8")], False),
    "Snap ML": ([partial(snap_ml, True)], False),
    "Cyanure": ([cyanure_auto], False),
}
