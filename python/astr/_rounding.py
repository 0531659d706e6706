"""Rounds features to float32, and keeps the differences in those far from zero, such as stamps."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from . import _native
from ._job import Features, flat

# These are checked as they are. Any other type becomes the first.
TYPES = [np.dtype(code) for code in "dfebBhHiIlLqQ?"]
# The rows that show which columns may need an origin.
FIRST_ROWS = 100
# float32 holds every whole number up to this.
LARGEST_EXACT = 2**24


class Rounded(NamedTuple):
    """A feature is its value in `X` plus its origin. Few have one."""

    X: Any
    origins: list[tuple[int, float]]
    # The numbers as given. If sparse, they have the structure of `X`.
    source: Any
    # Whether they are whole numbers that `X` holds exactly.
    is_exact: bool = False
    # In a frame of mixed types, the features whose own type is float32.
    singles: Sequence[int] = ()

    def has_doubles(self) -> bool:
        return not self.is_exact and not np.can_cast(self.source.dtype, np.float32)

    def native(self) -> Features:
        """Return what a fit takes. Contiguous float64 is not copied."""
        X, structure, doubles = self.X, None, None
        if sparse.issparse(X):
            indices = np.ascontiguousarray(X.indices[: X.nnz], dtype=np.int32).view(np.uint32)
            structure = X.indptr.astype(np.uint64), indices
        if self.has_doubles():
            doubles = flat(np.asarray(stored(self.source), np.float64))
        values = flat(np.ascontiguousarray(stored(X)))[0]
        singles = self.singles if doubles else ()
        return Features(
            values, structure, X.shape[1], self.origins, doubles, self.is_exact, singles
        )


def stored(X: Any) -> Any:
    return X.data[: X.nnz] if sparse.issparse(X) else X


def is_small_and_whole(values: NDArray[Any]) -> bool:
    if values.dtype.kind not in "biu":
        return False
    return max(int(values.max(initial=0)), -int(values.min(initial=0))) <= LARGEST_EXACT


def exactly(X: Any, columns: Any) -> NDArray[np.float64]:
    part = X[:, columns]
    return np.asarray(part.toarray() if sparse.issparse(part) else part, dtype=np.float64)


def round_features(X: Any) -> Rounded:
    """X is a checked array or CSR matrix. One of float32 in C order is not copied."""
    if sparse.issparse(X) and not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    source, columns, origins = X, np.zeros(0, dtype=np.intp), np.zeros(0)
    if not np.can_cast(X.dtype, np.float32):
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
            X.data -= np.bincount(columns, origins, X.shape[1])[X.indices]
        X = X.astype(np.float32, copy=False)
    pairs = list(zip(columns.tolist(), origins.tolist(), strict=True))
    return Rounded(X, pairs, source, is_small_and_whole(stored(source)))
