"""Times regression and L1 against the peers that have them, as main.py does L2.

Prints a row of a Markdown table for each problem. ASTR_DATA names the folder of real data sets.
"""

import argparse
import logging
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import astr
import celer
import glum
import numpy as np
import pandas as pd
import sets
import skglm
from liblinear import liblinearutil
from scipy import sparse
from sklearn import linear_model
from sklearn.metrics import mean_tweedie_deviance
from solvers import Peer, Solver, parameters
from timing import GAP, Race, median_time, print_header


class Regression(NamedTuple):
    """An unpenalised fit with an intercept. `power` is Tweedie's."""

    X: Any
    y: Any
    power: float
    exposure: Any
    # The same features, with each factor as a categorical column.
    frame: Any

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
    """Logistic regression with L1."""

    X: Any
    y: Any
    l1: float
    intercept: bool = True

    def objective(self, weights: Any, bias: Any) -> float:
        weights = np.ravel(weights).astype("f8")
        losses = np.logaddexp(0, (1 - 2 * self.y) * (self.X.astype("f8") @ weights + bias))
        return float(losses.mean() + self.l1 * np.abs(weights).sum())

    def ours(self, tol: float) -> Solver:
        settings = {"fit_intercept": self.intercept, "device": "cpu", "tol": tol}
        model = astr.LogisticRegression(C=1 / (self.l1 * len(self.y)), l1_ratio=1, **settings)
        return lambda _: parameters(checked(model.fit(self.X, self.y)))


def checked(model: Any) -> Any:
    if model.status_ != "converged":
        raise SystemExit(f"astr ended {model.status_}")
    return model


def table(name: str, label: str, power: float, drop: list[str], **read: Any) -> Regression:
    frame = pd.read_csv(sets.path(name), **read).drop(columns=drop)
    y, exposure = frame.pop(label), frame.pop("Exposure") if "Exposure" in frame else None
    X = pd.get_dummies(frame, drop_first=True).to_numpy("f4")
    numbers = frame.select_dtypes("number").astype("f4").astype("f8")
    frame = numbers.join(frame.drop(columns=numbers.columns).astype("category"))
    return Regression(np.ascontiguousarray(X), y.to_numpy("f8"), power, exposure, frame)


def lasso(rows: sets.Set, share: float) -> Sparse:
    """`share` is that of the least l1 that makes all weights zero, without an intercept."""
    X, y, *_ = sets.task(*rows, C=1.0)
    return Sparse(X, y, share * np.abs((y - 0.5) @ X).max() / len(y))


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


def intel(task: Regression) -> Solver:
    # Its threads would not survive a fork, so it is imported in the process that times it.
    from sklearnex.linear_model import LinearRegression

    X = (task.X.toarray() if sparse.issparse(task.X) else task.X).astype("f8")
    return lambda _: parameters(LinearRegression().fit(X, task.y))


def glum_irls(has_factors: bool, task: Regression) -> Solver:
    family = glum.TweedieDistribution(task.power)
    model = glum.GeneralizedLinearRegressor(family=family, alpha=0, max_iter=1000, drop_first=True)
    X = task.frame if has_factors else by_columns(task.X)
    offset = None if task.exposure is None else np.log(task.exposure)
    return lambda tol: parameters(model.set_params(gradient_tol=tol).fit(X, task.y, offset=offset))


def liblinear(task: Sparse) -> Solver:
    problem = liblinearutil.problem(2.0 * task.y - 1, sparse.csr_matrix(task.X, dtype="f8"))

    def solve(tol: float) -> tuple[Any, Any]:
        model = liblinearutil.train(problem, f"-s 6 -c {1 / (task.l1 * len(task.y))} -e {tol} -q")
        weights = np.ctypeslib.as_array(model.w, (model.nr_feature,))
        return np.pad(weights, (0, task.X.shape[1] - len(weights))) * model.get_labels()[0], 0.0

    return solve


def skglm_newton(task: Sparse) -> Solver:
    X, y = by_columns(task.X), 2.0 * task.y - 1

    def solve(tol: float) -> tuple[Any, Any]:
        # Its tolerance is on the gradient, which is in the units of l1.
        settings = {"tol": 10 * tol * task.l1, "fit_intercept": task.intercept, "max_iter": 200}
        return parameters(skglm.SparseLogisticRegression(alpha=task.l1, **settings).fit(X, y))

    # Its kernels are compiled off the clock.
    solve(0.01)
    return solve


def celer_newton(task: Sparse) -> Solver:
    X, model = (
        by_columns(task.X),
        celer.LogisticRegression(C=1 / (task.l1 * len(task.y)), max_iter=1000),
    )
    return lambda tol: (model.set_params(tol=tol).fit(X, task.y).coef_, 0.0)


def glum_lasso(task: Sparse) -> Solver:
    X, settings = by_columns(task.X), {"fit_intercept": task.intercept, "max_iter": 1000}
    model = glum.GeneralizedLinearRegressor(
        family="binomial", alpha=task.l1, l1_ratio=1, **settings
    )
    return lambda tol: parameters(model.set_params(gradient_tol=tol).fit(X, task.y))


def is_regression(task: Any) -> bool:
    return isinstance(task, Regression)


def is_linear(task: Any) -> bool:
    return is_regression(task) and task.power == 0


def is_lasso(task: Any) -> bool:
    return isinstance(task, Sparse)


def is_plain_lasso(task: Any) -> bool:
    return is_lasso(task) and not task.intercept


PEERS = [
    Peer("cholesky f32", partial(least_squares, "f4"), is_linear),
    Peer("cholesky f64", partial(least_squares, "f8"), is_linear),
    Peer("newton-cholesky f32", partial(scikit_learn, "newton-cholesky", "f4"), is_regression),
    Peer("newton-cholesky f64", partial(scikit_learn, "newton-cholesky", "f8"), is_regression),
    Peer("scikit-learn-intelex", intel, is_linear),
    Peer("glum, with factors", partial(glum_irls, True), is_regression),
    Peer("glum", partial(glum_irls, False), is_regression),
    Peer("lbfgs f64", partial(scikit_learn, "lbfgs", "f8"), is_regression),
    Peer("skglm", skglm_newton, is_lasso),
    Peer("glum", glum_lasso, lambda task: is_lasso(task) and task.X.shape[1] < 10_000),
    Peer("LIBLINEAR -s 6", liblinear, is_plain_lasso),
    Peer("celer", celer_newton, is_plain_lasso),
]


def run_race(
    task: Regression | Sparse, peers: list[Peer], patience: float
) -> tuple[Race, list[str]]:
    best = task.objective(*task.ours(1e-10)(0))

    def is_close(found: Any) -> bool:
        return task.objective(*found) <= best * (1 + GAP)

    layouts = [task._replace(X=X) for X in sets.layouts(task.X)]
    fits = [median_time(partial(layout.ours(GAP), GAP)) for layout in layouts]
    if not all(is_close(found) for _, found in fits):
        raise SystemExit("astr missed the gap")
    race = Race(min(seconds for seconds, _ in fits), patience)
    for peer in peers:
        has_one_layout = peer.name.startswith(("LIBLINEAR", "glum, with"))
        for layout in layouts[:1] if has_one_layout else layouts:
            race.run(peer.name, partial(peer.make, layout), is_close)
    return race, ["no" if is_plain_lasso(task) else "yes", f"{1e3 * race.ours:,.1f}"]


def row(name: str, patience: float) -> list[str]:
    """As in main.py, the closer of the races with an intercept and without one counts."""
    task = PROBLEMS[name]()
    races = [run_race(task, [peer for peer in PEERS if peer.takes(task)], patience)]
    if isinstance(task, Sparse):
        plain = task._replace(intercept=False)
        races.append(
            run_race(
                plain,
                [peer for peer in PEERS if peer.takes(plain) and not peer.takes(task)],
                patience,
            )
        )
    race, ours = min(races, key=lambda one: one[0].ratio)
    crashed = [peer for one, _ in races for peer in one.crashed]
    return [name, *ours, *race.cells(), ", ".join(crashed) or "-"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="problems; all by default")
    parser.add_argument(
        "--patience", type=float, default=100, help="stop a peer at this many times astr's time"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable()
    print_header("problem", "intercept", "fit")
    for name in arguments.names or PROBLEMS:
        print("|", " | ".join(row(name, arguments.patience)), "|", flush=True)


if __name__ == "__main__":
    main()
