"""From features to scores and probabilities, in float64 whatever the type of the features."""

from typing import Any

import numpy as np
from scipy import sparse

from . import _native
from ._job import Floats, flat

FLOATS = (np.dtype(np.float64), np.dtype(np.float32))
# With more units than this, arithmetic outweighs reading dense features, and BLAS is faster.
MOST_NATIVE_UNITS = 24
# Exponentials of scores within this of 0 can be summed without overflow, and keep all their digits.
SAFE_SCORE = 600.0


def linear_scores(X: Any, weights: Floats, biases: Floats) -> tuple[Floats, bool]:
    """Return X @ weights.T + biases, and True if that shows X to be finite."""
    if X.shape[1] != weights.shape[1]:
        raise ValueError(f"X has {X.shape[1]} features, but there are {weights.shape[1]} weights")
    is_dense = not sparse.issparse(X)
    if len(weights) > MOST_NATIVE_UNITS if is_dense else X.format != "csr":
        with np.errstate(all="ignore"):
            scores = np.asarray(X @ weights.T, np.float64)
            scores += biases
            return scores, bool(np.isfinite((X if is_dense else X.data).sum()))
    # NumPy gets fresh memory from the system faster than Rust does, in huge pages.
    scores = np.empty((X.shape[0], len(weights)))
    layer = np.ravel(weights), biases
    if is_dense:
        return scores, _native.score_dense(*flat(floats(X)), *layer, scores)
    structure = flat(X.indptr)[0], flat(X.indices)[0]
    return scores, _native.score_sparse(flat(floats(X.data))[0], structure, *layer, scores)


def floats(values: Any) -> Any:
    return values if values.dtype in FLOATS else values.astype(np.float64)


def probabilities(scores: Floats) -> Floats:
    """Return the softmax of each row, in its place. A lone score is the second of two classes'."""
    if scores.ndim == 1:
        odds = np.empty((len(scores), 2))
        odds[:, 0] = scores
        np.negative(scores, out=odds[:, 1])
        with np.errstate(over="ignore"):
            np.exp(odds, out=odds)
        odds += 1
        return np.divide(1, odds, out=odds)
    # NumPy reduces a whole array far faster than each of its short rows.
    if not -SAFE_SCORE < scores.min() <= scores.max() < SAFE_SCORE:
        scores -= scores.max(axis=1, keepdims=True)
    np.exp(scores, out=scores)
    scores /= np.einsum("ij->i", scores)[:, None]
    return scores
