"""Rounds features to float32, and keeps the differences in those far from zero, such as stamps."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from . import _native

# These are checked as they are. Any other type becomes the first.
TYPES = [np.dtype(code) for code in "dfebBhHiIlLqQ?"]
# The rows that show which columns may need an origin.
FIRST_ROWS = 100


class Rounded(NamedTuple):
    """A feature is its value in `X` plus its origin. Few have one."""

    X: Any
    origins: list[tuple[int, float]]
    # The matrix that was given, if rounding may have changed it.
    source: Any = None

    def doubles(self) -> Any:
        """Return X as it was before it was rounded, or None if it is the same."""
        if self.source is None:
            return None
        exact, origins = self.source.astype(np.float64), np.zeros(self.X.shape[1])
        for column, origin in self.origins:
            origins[column] = origin
        if sparse.issparse(exact):
            exact.sum_duplicates()
            exact.data -= origins[exact.indices]
        else:
            exact -= origins
        return exact

    def scores(self, weights: NDArray[np.float64]) -> NDArray[np.float64]:
        moved = sum(origin * weights[:, column] for column, origin in self.origins)
        return np.asarray(self.X @ weights.T + moved)


def exactly(X: Any, columns: Any) -> NDArray[np.float64]:
    part = X[:, columns]
    return np.asarray(part.toarray() if sparse.issparse(part) else part, dtype=np.float64)


def round_features(X: Any) -> Rounded:
    """X is a checked array or CSR matrix. One of float32 in C order is not copied."""
    columns, origins = np.zeros(0, dtype=np.intp), np.zeros(0)
    source = None if np.can_cast(X.dtype, np.float32) else X
    if source is not None:
        # A column with a zero needs no origin, so the first row rules most sparse ones out.
        columns = np.unique(X[:1].nonzero()[1])
        first = exactly(X[:FIRST_ROWS], columns)
        above = np.nextafter(first.max(axis=0), np.inf)
        columns = columns[_native.origins(first.min(axis=0), above) != 0]
    if len(columns):
        exact = exactly(X, columns)
        origins = _native.origins(exact.min(axis=0), exact.max(axis=0))
        columns, exact, origins = (
            columns[origins != 0],
            exact[:, origins != 0],
            origins[origins != 0],
        )
    # The native code names a value that is too large.
    with np.errstate(over="ignore"):
        if not sparse.issparse(X):
            X = np.asarray(X, dtype=np.float32, order="C")
            if len(columns):
                X[:, columns] = exact - origins
        elif len(columns):
            X = X.astype(np.float64)
            X.sum_duplicates()
            X.data -= np.bincount(columns, origins, X.shape[1])[X.indices]
        X = X.astype(np.float32, copy=False)
    return Rounded(X, list(zip(columns.tolist(), origins.tolist(), strict=True)), source)
