"""Times regression and L1 against glum, scikit-learn, LIBLINEAR and skglm, as main.py does L2.

Prints a row of a Markdown table for each problem. ASTR_DATA names the folder of real data sets.
"""

import argparse
import logging
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import astr
import glum
import numpy as np
import pandas as pd
import sets
import skglm
from astr import _native
from astr._job import Problem
from liblinear import liblinearutil
from main import GAP, time_peer
from scipy import sparse
from sklearn import linear_model
from sklearn.metrics import mean_tweedie_deviance
from solvers import Peer, Solver, parameters


class Regression(NamedTuple):
    """An unpenalised fit with an intercept. `power` is Tweedie's."""

    X: Any
    y: Any
    power: float
    exposure: Any = None

    def objective(self, weights: Any, bias: Any) -> float:
        scores = self.X.astype("f8") @ np.asarray(weights, "f8") + bias
        exposure = 1.0 if self.exposure is None else self.exposure
        means = exposure * np.exp(scores) if self.power else scores
        return float(mean_tweedie_deviance(self.y, means, power=self.power) / 2)

    def ours(self, tol: float) -> Solver:
        model = astr.TweedieRegressor(power=self.power, alpha=0, device="cpu", tol=tol)
        offset = None if self.exposure is None else np.log(self.exposure)
        return lambda _: parameters(checked(model.fit(self.X, self.y, offset=offset)))


class Sparse(NamedTuple):
    """Logistic regression without an intercept, at each of some values of l1."""

    X: Any
    y: Any
    path: Any

    def objective(self, weights: Any, _: Any = 0.0) -> Any:
        weights = np.reshape(weights, (len(self.path), -1)).astype("f8")
        losses = np.logaddexp(0, (1 - 2 * self.y[:, None]) * (self.X.astype("f8") @ weights.T))
        return losses.mean(axis=0) + self.path * np.abs(weights).sum(axis=1)

    def ours(self, tol: float) -> Solver:
        C = 1 / (self.path[0] * len(self.y))
        model = astr.LogisticRegression(C=C, l1_ratio=1, fit_intercept=False, device="cpu", tol=tol)

        def whole_path(_: float) -> tuple[Any, Any]:
            # What each fold of LogisticRegressionCV runs.
            targets, problem = (self.y.view("u1"), 2), Problem("logistic", intercept=False)
            _, data, settings = model._prepare(self.X, targets, problem, (None, None), None, None)
            fits = _native.fit(data, settings, [(0.0, l1) for l1 in self.path])
            return [fit["layers"][0][0][0] for fit in fits], 0.0

        if len(self.path) > 1:
            return whole_path
        return lambda _: parameters(checked(model.fit(self.X, self.y)))


def checked(model: Any) -> Any:
    if model.status_ != "converged":
        raise SystemExit(f"astr ended {model.status_}")
    return model


def table(name: str, label: str, power: float, drop: list[str], **read: Any) -> Regression:
    frame = pd.read_csv(sets.path(name), **read).drop(columns=drop)
    y, exposure = frame.pop(label), frame.pop("Exposure") if "Exposure" in frame else None
    X = pd.get_dummies(frame, drop_first=True).to_numpy("f4")
    return Regression(np.ascontiguousarray(X), y.to_numpy("f8"), power, exposure)


def lasso(rows: sets.Set, shares: Any) -> Sparse:
    """`shares` are those of the least l1 that makes all weights zero."""
    X, y, *_ = sets.task(*rows, C=1.0)
    return Sparse(X, y, np.abs((y - 0.5) @ X).max() / len(y) * np.atleast_1d(shares))


severity = partial(table, "fremtpl2/sev.csv.xz", "ClaimAmount", drop=["IDpol"])
PROBLEMS: dict[str, Callable[[], Regression | Sparse]] = {
    "freq-poisson": lambda: table("fremtpl2/freq.csv.xz", "ClaimNb", 1, ["IDpol"]),
    "sev-gamma": lambda: severity(power=2),
    "sev-tweedie": lambda: severity(power=1.5),
    "diamonds-linear": lambda: table("diamonds/diamonds.csv.xz", "price", 0, []),
    "bike-poisson": lambda: table(
        "bike/hour.csv.xz",
        "cnt",
        1,
        ["instant", "dteday", "casual", "registered"],
        dtype={"hr": "category", "instant": str},
    ),
    "news20-l1": lambda: lasso(sets.news20(tfidf=True, halves=True), 0.01),
    "leukemia-l1": lambda: lasso(sets.leukemia(), 0.01),
    "a9a-l1": lambda: lasso(sets.libsvm("a9a/a9a"), 0.001),
    "covtype-path": lambda: lasso(sets.covtype(scaled=True), np.geomspace(1, 1e-3, 50)),
    "leukemia-path": lambda: lasso(sets.leukemia(), np.geomspace(1, 1e-2, 50)),
}


def by_columns(X: Any, dtype: str = "f8") -> Any:
    return X.astype(dtype).tocsc() if sparse.issparse(X) else np.asfortranarray(X, dtype)


def scikit_learn(solver: str, dtype: str, task: Regression) -> Solver:
    model = linear_model.TweedieRegressor(power=task.power, alpha=0, solver=solver, max_iter=10**4)
    if task.power in (1, 2):
        own = linear_model.PoissonRegressor if task.power == 1 else linear_model.GammaRegressor
        model = own(alpha=0, solver=solver, max_iter=10**4)
    # It has no offsets. For Poisson, rates weighted by their exposure have the same optimum.
    X, y = task.X.astype(dtype), task.y if task.exposure is None else task.y / task.exposure
    return lambda tol: parameters(model.set_params(tol=tol).fit(X, y, task.exposure))


def least_squares(dtype: str, task: Regression) -> Solver:
    # It takes no sparse matrix with an intercept.
    X = task.X.toarray() if sparse.issparse(task.X) else task.X
    X, model = X.astype(dtype), linear_model.Ridge(alpha=0, solver="cholesky")
    return lambda _: parameters(model.fit(X, task.y))


def glum_irls(task: Regression) -> Solver:
    family = glum.TweedieDistribution(task.power)
    model = glum.GeneralizedLinearRegressor(family=family, alpha=0, max_iter=1000)
    X, offset = by_columns(task.X), None if task.exposure is None else np.log(task.exposure)
    return lambda tol: parameters(model.set_params(gradient_tol=tol).fit(X, task.y, offset=offset))


def liblinear(task: Sparse) -> Solver:
    problem = liblinearutil.problem(2.0 * task.y - 1, sparse.csr_matrix(task.X, dtype="f8"))

    def solve(l1: float, tol: float) -> Any:
        model = liblinearutil.train(problem, f"-s 6 -c {1 / (l1 * len(task.y))} -e {tol} -q")
        weights = np.ctypeslib.as_array(model.w, (model.nr_feature,))
        return np.pad(weights, (0, task.X.shape[1] - len(weights))) * model.get_labels()[0]

    return lambda tol: ([solve(l1, tol) for l1 in task.path], 0.0)


def skglm_newton(task: Sparse) -> Solver:
    X, y = by_columns(task.X), 2.0 * task.y - 1

    def solve(tol: float, path: Any = task.path) -> tuple[Any, Any]:
        model = skglm.SparseLogisticRegression(fit_intercept=False, warm_start=True, max_iter=200)
        # Its tolerance is on the gradient, which is in the units of l1.
        fits = (model.set_params(alpha=l1, tol=10 * tol * l1).fit(X, y) for l1 in path)
        return [fit.coef_.copy() for fit in fits], 0.0

    # Its kernels are compiled off the clock.
    solve(0.01, task.path[:2])
    return solve


def glum_path(task: Sparse) -> Solver:
    X, settings = (
        by_columns(task.X),
        {"alpha_search": True, "alpha": task.path.tolist(), "max_iter": 1000},
    )
    model = glum.GeneralizedLinearRegressor(
        family="binomial", l1_ratio=1, fit_intercept=False, **settings
    )
    return lambda tol: (model.set_params(gradient_tol=tol).fit(X, task.y).coef_path_, 0.0)


def is_regression(task: Any) -> bool:
    return isinstance(task, Regression)


def is_linear(task: Any) -> bool:
    return is_regression(task) and task.power == 0


def is_lasso(task: Any) -> bool:
    return isinstance(task, Sparse)


PEERS = [
    Peer("cholesky f32", partial(least_squares, "f4"), is_linear),
    Peer("cholesky f64", partial(least_squares, "f8"), is_linear),
    Peer("newton-cholesky f32", partial(scikit_learn, "newton-cholesky", "f4"), is_regression),
    Peer("newton-cholesky f64", partial(scikit_learn, "newton-cholesky", "f8"), is_regression),
    Peer("glum", glum_irls, is_regression),
    Peer("lbfgs f64", partial(scikit_learn, "lbfgs", "f8"), is_regression),
    Peer("skglm", skglm_newton, is_lasso),
    Peer("glum", glum_path, lambda task: is_lasso(task) and task.X.shape[1] < 10_000),
    Peer("LIBLINEAR -s 6", liblinear, is_lasso),
]


def time_ours(task: Regression | Sparse, best: Any) -> float:
    """Return the best of five like fits, as for a peer."""
    solve, times = task.ours(GAP), []
    # NumPy's threads keep spinning for a while after a call, so it is kept away from these fits.
    time.sleep(0.3)
    for _ in range(5):
        started = time.perf_counter()
        found = solve(GAP)
        times.append(time.perf_counter() - started)
    if not np.all(task.objective(*found) <= best * (1 + GAP)):
        raise SystemExit("astr missed the gap")
    return min(times)


def row(name: str, patience: float) -> list[str]:
    task = PROBLEMS[name]()
    best = task.objective(*task.ours(1e-10)(0))
    layouts = [task._replace(X=X) for X in sets.layouts(task.X)]
    fit = min(time_ours(layout, best) for layout in layouts)
    fastest, winner = patience * fit, ""
    for peer in [peer for peer in PEERS if peer.takes(task)]:
        for layout in layouts[:1] if peer.name.startswith("LIBLINEAR") else layouts:
            seconds = time_peer(peer, layout, best, fastest + 0.2)
            fastest, winner = min((fastest, winner), (seconds, peer.name))
    over = "" if winner else "over "
    ours = [f"{np.ravel(best)[-1]:.10g}", f"{1e3 * fit:.1f}"]
    return [name, *ours, winner or "-", f"{over}{1e3 * fastest:.0f}", f"{over}{fastest / fit:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="problems; all by default")
    parser.add_argument(
        "--patience", type=float, default=100, help="stop a peer at this many times astr's time"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable()
    header = ["problem", "F*", "fit", "fastest peer", "its time", "ratio"]
    print("|", " | ".join(header), "|\n|" + " --- |" * len(header))
    for name in arguments.names or PROBLEMS:
        print("|", " | ".join(row(name, arguments.patience)), "|", flush=True)


if __name__ == "__main__":
    main()
