"""Checks the true gap of default fits.

After `benches/peers/run`: `target/peers/bin/python benches/peers/accuracy.py [SET...]`.
The optimum is found apart from astr, by Newton's method in NumPy and f64, started from its answer.
"""

import itertools
import sys
import warnings
from typing import Any

import astr
import numpy as np
import sets
from scipy import sparse, special
from scipy.sparse import linalg


def newton_step(X: Any, y: Any, x: Any, C: float, intercept: bool) -> Any:
    """Return the step for the weights and, last, the intercept."""
    order, explicit = len(x), len(x) < 2000
    penalty = np.append(np.full(order - 1, 1 / C), 0 if intercept else 1)
    gradient, hessian = penalty * x, np.diag(penalty) if explicit else None
    size = 50_000 if explicit else len(y)
    for start in range(0, len(y), size):
        rows, signs = X[start : start + size].astype("f8"), 2 * y[start : start + size] - 1
        ones = np.full((len(signs), 1), float(intercept))
        Z = sparse.hstack([rows, ones], "csr") if sparse.issparse(X) else np.hstack([rows, ones])
        wrong = special.expit(-signs * (Z @ x))
        curvature = wrong * (1 - wrong)
        gradient -= Z.T @ (signs * wrong)
        if explicit:
            hessian = np.asarray(hessian + Z.T @ (sparse.diags(curvature) @ Z))
    if hessian is None:
        product = linalg.LinearOperator(
            (order, order), lambda v: Z.T @ (curvature * (Z @ v)) + penalty * v, dtype="f8"
        )
        diagonal = sparse.diags(1 / (Z.power(2).T @ curvature + penalty))
        return linalg.cg(product, -gradient, rtol=1e-3, maxiter=300, M=diagonal)[0]
    scale = 1 / np.sqrt(hessian.diagonal())
    scaled = scale * hessian * scale[:, None] + 1e-14 * np.eye(order)
    return -scale * np.linalg.solve(scaled, scale * gradient)


def value(X: Any, y: Any, x: Any, C: float) -> float:
    return sets.Task(X, y, C, True).objective(x[:-1], x[-1])


def optimum(X: Any, y: Any, x: Any, C: float, intercept: bool) -> float:
    best = value(X, y, x, C)
    for _ in range(20):
        step, before = newton_step(X, y, x, C, intercept), best
        for share in (1, 0.1, 0.01):
            if (trial := value(X, y, x + share * step, C)) < best:
                x, best = x + share * step, trial
                break
        if before - best < 1e-8 * best:
            break
    return best


def check(X: Any, y: Any, C: float, intercept: bool, runs: list[tuple[str, int]]) -> list[Any]:
    """Return the model and its true gap for each device and seed."""
    settings = {"C": C, "fit_intercept": intercept}
    models = [astr.LogisticRegression(device=d, random_state=s, **settings) for d, s in runs]
    points = [np.append(model.fit(X, y).coef_, model.intercept_) for model in models]
    best = optimum(X, y, points[0], C, intercept)
    return [(m, value(X, y, x, C) / best - 1) for m, x in zip(models, points, strict=True)]


def cell(results: list[Any]) -> str:
    """Return the worst gap with the most passes, and any stop short of convergence."""
    stops = {model.status_ for model, _ in results} - {"converged"}
    passes = max(model.n_passes_ for model, _ in results)
    return " ".join([f"{max(gap for _, gap in results):.0e} ({passes:.1f})", *stops])


def main() -> None:
    warnings.simplefilter("ignore")
    print("| set | cpu | gpu | rescaled | λ = 1e-3/n | λ = 1e3/n |\n|" + " --- |" * 6)
    for name in sys.argv[1:] or filter(sets.available, sets.NARROW):
        X, y, *_ = sets.load(name)
        runs = [("cpu", seed) for seed in range(5)] + [("gpu", 0)]
        default = [*itertools.chain(*(check(X, y, 0.5, b, runs) for b in (False, True)))]
        cells = [[run for run in default if run[0].device_ == device] for device in ("cpu", "gpu")]
        scales = (10 ** np.random.default_rng(0).uniform(-3, 6, X.shape[1])).astype("f4")
        rescaled = X @ sparse.diags(scales) if sparse.issparse(X) else X * scales
        cells += [check(Z, y, C, True, runs[:1]) for Z, C in [(rescaled, 0.5), (X, 500), (X, 5e-4)]]
        print("|", " | ".join([name, *map(cell, cells)]), "|", flush=True)


if __name__ == "__main__":
    main()
