"""Times searches for an L1 penalty against glmnet, adelie and celer, with an intercept.

A search is a path of 50 values on each of 5 folds, and a last fit. astr's time is that of `LassoCV`
or `LogisticRegressionCV`, which also scores the held-out rows. A peer's is that of the folds' paths
and of one on all rows, in turn, at the loosest tolerance at which that one ends within the gap.
"""

import argparse
import pickle
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import astr
import celer
import glmnet
import numpy as np
from everyday_sets import Cell, prepared
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from timing import GAP, Race, Solver, median_time, print_header

VALUES, FOLDS = 50, 5
Path = Callable[[Any, Any, Any, float], tuple[Any, Any]]


class Search(NamedTuple):
    X: Any
    y: Any
    is_logistic: bool
    # Descending values of l1 for all the rows.
    path: Any

    def objective(self, weights: Any, bias: Any) -> float:
        """Return F at the least value."""
        scores, y = self.X @ np.ravel(weights) + bias, self.y
        losses = (
            np.logaddexp(0, (1 - 2 * y) * scores) if self.is_logistic else (scores - y) ** 2 / 2
        )
        return float(losses.mean() + self.path[-1] * np.abs(weights).sum())

    def folds(self) -> list[tuple[Any, Any]]:
        fold = np.arange(len(self.y)) % FOLDS
        return [(np.flatnonzero(fold != at), np.flatnonzero(fold == at)) for at in range(FOLDS)]

    def ours(self, threads: int | None) -> Any:
        common = {"cv": self.folds(), "device": "cpu", "n_jobs": threads}
        if not self.is_logistic:
            return astr.LassoCV(alphas=self.path, **common).fit(self.X, self.y)
        Cs = 1 / (len(self.y) * self.path)
        return astr.LogisticRegressionCV(Cs=Cs, l1_ratios=[1], tol=GAP, **common).fit(
            self.X, self.y
        )

    def best(self) -> float:
        least, tight = self.path[-1], {"tol": 1e-10, "device": "cpu"}
        logistic = astr.LogisticRegression(C=1 / (len(self.y) * least), l1_ratio=1, **tight)
        model = (logistic if self.is_logistic else astr.Lasso(least, **tight)).fit(self.X, self.y)
        return self.objective(model.coef_, model.intercept_)

    def solver(self, fit_path: Path) -> Solver:
        """Return a peer's whole search, which gives the last parameters on all rows."""
        parts = []
        for rows in [train for train, _ in self.folds()] + [np.arange(len(self.y))]:
            X = self.X[rows].tocsc() if sparse.issparse(self.X) else np.asfortranarray(self.X[rows])
            # A value of C stands for a stronger l1 on fewer rows.
            parts.append(
                (X, self.y[rows], self.path * (len(self.y) / len(rows) if self.is_logistic else 1))
            )
        # Imports and first calls are off the clock.
        fit_path(*parts[0][:2], self.path[:3], 1e-3)
        return lambda tol: [fit_path(*part, 1e-4 * tol) for part in parts][-1]


def load(source: str, form: str, is_logistic: bool, least: float) -> Search:
    """`least` is a share of the least l1 that makes all weights zero."""
    X, y = pickle.loads(prepared(Cell(source, form, "")).read_bytes())
    y = (y == np.bincount(y.astype(int)).argmax() if is_logistic else y).astype("f8")
    largest = np.abs((y - y.mean()) @ X).max() / len(y)
    return Search(X, y, is_logistic, largest * np.geomspace(1, least, VALUES))


SEARCHES = {
    "california-lasso": partial(load, "california", "poly3", False, 1e-3),
    "leukemia-lasso": partial(load, "leukemia", "gene", False, 1e-2),
    "news20-lasso": partial(load, "news20", "raw", False, 1e-2),
    "leukemia-logistic": partial(load, "leukemia", "std", True, 1e-2),
    "news20-logistic": partial(load, "news20", "raw", True, 1e-2),
    "covtype-logistic": partial(load, "covtype", "std", True, 1e-3),
}


def by_glmnet(is_logistic: bool, X: Any, y: Any, path: Any, tol: float) -> tuple[Any, Any]:
    kind = glmnet.LogitNet if is_logistic else glmnet.ElasticNet
    model = kind(lambda_path=path, standardize=False, n_splits=0, tol=tol, max_iter=10**7).fit(X, y)
    return model.coef_path_[..., -1], model.intercept_path_.ravel()[-1]


def by_adelie(is_logistic: bool, X: Any, y: Any, path: Any, tol: float) -> tuple[Any, Any]:
    # It binds the process to one core, so only the one that times it imports it.
    import adelie

    family = adelie.glm.binomial(y) if is_logistic else adelie.glm.gaussian(y)
    X = adelie.matrix.sparse(X) if sparse.issparse(X) else X
    limits = {"tol": tol, "irls_tol": tol, "max_iters": 10**7, "early_exit": False}
    state = adelie.grpnet(X, family, lmda_path=path, progress_bar=False, **limits)
    return state.betas[-1].toarray(), state.intercepts[-1]


def by_celer(_: bool, X: Any, y: Any, path: Any, tol: float) -> tuple[Any, Any]:
    # Its tolerance is on the gap itself.
    model = celer.Lasso(tol=1e4 * tol, warm_start=True, max_iter=1000)
    for alpha in path:
        model.set_params(alpha=alpha).fit(X, y)
    return model.coef_, model.intercept_


def row(name: str, patience: float) -> list[str]:
    search = SEARCHES[name]()
    best = search.best()
    with warnings.catch_warnings(action="error", category=ConvergenceWarning):
        alone, seconds = (median_time(partial(search.ours, threads))[0] for threads in (1, None))
    race = Race(seconds, patience)
    # celer's logistic regression has no intercept.
    peers = {"glmnet": by_glmnet, "adelie": by_adelie} | (
        {} if search.is_logistic else {"celer": by_celer}
    )
    for peer, fit_path in peers.items():
        make = partial(search.solver, partial(fit_path, search.is_logistic))
        race.run(peer, make, lambda found: search.objective(*found) <= best * (1 + GAP))
    return [
        name,
        f"{1e3 * alone:,.0f}",
        f"{1e3 * seconds:,.0f}",
        *race.cells(),
        ", ".join(race.crashed) or "-",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="searches; all by default")
    parser.add_argument(
        "--patience", type=float, default=100, help="stop a peer at this many times astr's time"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print_header("search", "on one thread", "fit")
    for name in arguments.names or SEARCHES:
        print("|", " | ".join(row(name, arguments.patience)), "|", flush=True)


if __name__ == "__main__":
    main()
