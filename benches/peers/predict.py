"""Prediction beside scikit-learn's: `benches/peers/run predict`.

Each cell is scikit-learn's median time over astr's, from calls that take turns. Both are fitted to
the type that they predict from, so scikit-learn may sum float32 in float32.
"""

import time
import warnings
from collections.abc import Callable
from typing import Any

import astr
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn import linear_model

ROWS, COLUMNS, WORDS = 1_000_000, 28, 20_000
# The estimator, its classes, and the method.
CALLS = [("Ridge", 0, "predict"), ("PoissonRegressor", 0, "predict")]
CALLS += [
    ("LogisticRegression", classes, method)
    for classes in (2, 10)
    for method in ("decision_function", "predict", "predict_proba")
]


def words(values: Any) -> Any:
    """Return a sparse matrix whose rows have these values, at scattered columns."""
    band = WORDS // COLUMNS
    indices = np.random.default_rng(0).integers(band, size=values.shape) + band * np.arange(COLUMNS)
    parts = values.ravel(), indices.ravel(), np.arange(0, values.size + 1, COLUMNS)
    return sparse.csr_matrix(parts, (len(values), WORDS))


LAYOUTS: dict[str, Callable[[Any], Any]] = {
    "C order": np.ascontiguousarray,
    "F order": np.asfortranarray,
    "sparse": words,
    "frame": lambda values: pd.DataFrame(values).add_prefix("x"),
}


def ratio(methods: list[Callable[[Any], Any]], X: Any) -> float:
    times = np.zeros((7 if X.shape[0] > 1 else 200, 2))
    for turn, side in np.ndindex(times.shape):
        # The threads of BLAS spin for a while after a call, which would slow the next.
        time.sleep(0.1 * (X.shape[0] > 1))
        started = time.perf_counter()
        methods[side](X)
        times[turn, side] = time.perf_counter() - started
    ours, theirs = np.median(times, axis=0)
    return float(theirs / ours)


def fitted(name: str, classes: int, X: Any) -> list[Any]:
    y = np.arange(X.shape[0]) % (classes or 5)
    with warnings.catch_warnings(action="ignore"):
        return [getattr(library, name)().fit(X, y) for library in (astr, linear_model)]


def main() -> None:
    heads = [
        f"{f'{classes} classes' if classes else name}, {call}" for name, classes, call in CALLS
    ]
    print("| input |", " | ".join(heads), "|\n|" + " --- |" * (1 + len(CALLS)))
    for dtype in ("float64", "float32"):
        values = np.random.default_rng(0).standard_normal((ROWS, COLUMNS), dtype)
        for layout, make in LAYOUTS.items():
            models = {call[:2]: fitted(*call[:2], make(values[:500])) for call in CALLS}
            for X in (make(values), make(values[:1])):
                pairs = ([getattr(model, call[2]) for model in models[call[:2]]] for call in CALLS)
                cells = " | ".join(f"{ratio(methods, X):.1f}" for methods in pairs)
                print(f"| {X.shape[0]:,} x {dtype}, {layout} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
