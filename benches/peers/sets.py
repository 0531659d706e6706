"""The data sets of the benchmarks, and their objective in f64."""

import gzip
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from astr import _native
from scipy import sparse
from sklearn.datasets import load_svmlight_file

Set = tuple[Any, Any]


def path(name: str) -> Path:
    return Path(os.environ["ASTR_DATA"], name)


def libsvm(name: str) -> Set:
    X, y = load_svmlight_file(path(name))
    X.eliminate_zeros()
    return sparse.csr_matrix((X.data, X.indices.astype("i4"), X.indptr.astype("i4"))), y > 0


def skin() -> Set:
    table = np.loadtxt(path("skin_nonskin/Skin_NonSkin.txt"))
    return table[:, :3], table[:, 3] == 2


def covtype(scaled: bool = False, binary: bool = True) -> Set:
    table = pd.read_csv(path("covtype/covtype.data.gz"), header=None).to_numpy()
    X, y = table[:, :-1], table[:, -1]
    return (X - X.min(0)) / np.ptp(X, axis=0) if scaled else X, y == 2 if binary else y


def odd_even(part: str = "train") -> Set:
    images, labels = (
        np.frombuffer(gzip.decompress(path(f"mnist/{part}-{name}-ubyte.gz").read_bytes()), "u1")
        for name in ("images-idx3", "labels-idx1")
    )
    return images[16:].reshape(-1, 784) / np.float32(255), labels[8:] % 2 == 1


def synthetic(name: str) -> Set:
    structure, values, columns, labels = _native.synthetic(name)
    if structure is None:
        return values.reshape(-1, columns), labels
    offsets, indices = (array.astype("i4") for array in structure)
    return sparse.csr_matrix((values, indices, offsets), (len(labels), columns)), labels


SETS: dict[str, Callable[[], Set]] = {
    "a9a": lambda: libsvm("a9a/a9a"),
    "w8a": lambda: libsvm("w8a/w8a"),
    "ijcnn1": lambda: libsvm("ijcnn1/ijcnn1.bz2"),
    "skin": skin,
    "covtype-scaled": lambda: covtype(scaled=True),
    "covtype": covtype,
    "odd_even": odd_even,
    "synthetic:susy": lambda: synthetic("susy"),
    "synthetic:higgs": lambda: synthetic("higgs"),
    "synthetic:text": lambda: synthetic("text"),
}


def available(name: str) -> bool:
    return name.startswith("synthetic") or "ASTR_DATA" in os.environ


def load(name: str) -> Set:
    """Return the features, rounded to f32 so that all solvers get the same, and labels of ±1."""
    X, y = SETS[name]()
    X = X.astype("f4") if sparse.issparse(X) else np.ascontiguousarray(X, "f4")
    return X, np.where(y, 1, -1).astype("i1")


def layouts(X: Any) -> list[Any]:
    """Return the matrix in each layout that could be the faster, the likelier first."""
    density = (X.nnz if sparse.issparse(X) else np.count_nonzero(X)) / X.shape[0] / X.shape[1]
    if density < 0.01 or density > 0.7:
        return [X]
    dense, compressed = X.toarray() if sparse.issparse(X) else X, sparse.csr_matrix(X)
    return [dense, compressed] if density > 0.2 else [compressed, dense]


def objective(X: Any, y: Any, w: Any, b: float = 0.0, C: float = 0.5) -> float:
    w, loss = np.ravel(w).astype("f8"), 0.0
    for start in range(0, len(y), 20_000):
        rows = slice(start, start + 20_000)
        loss += np.logaddexp(0, -y[rows] * (X[rows].astype("f8") @ w + b)).sum()
    return float((loss + w @ w / (2 * C)) / len(y))
