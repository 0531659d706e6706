"""The data sets of the benchmarks, and their objective in f64."""

import gzip
import lzma
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special
from sklearn.datasets import load_svmlight_file
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.preprocessing import OneHotEncoder

Set = tuple[Any, Any]


def path(name: str) -> Path:
    return Path(os.environ["ASTR_DATA"], name)


def libsvm(name: str) -> Set:
    X, y = load_svmlight_file(path(name))
    X.eliminate_zeros()
    return X, y > 0


def skin() -> Set:
    table = np.loadtxt(path("skin_nonskin/Skin_NonSkin.txt"))
    return table[:, :3], table[:, 3] == 2


def covtype(scaled: bool = False, binary: bool = True) -> Set:
    table = pd.read_csv(path("covtype/covtype.data.gz"), header=None).to_numpy()
    X, y = table[:, :-1], table[:, -1]
    return (X - X.min(0)) / np.ptp(X, axis=0) if scaled else X, y == 2 if binary else y


def mnist(part: str = "train") -> Set:
    images, labels = (
        np.frombuffer(gzip.decompress(path(f"mnist/{part}-{name}-ubyte.gz").read_bytes()), "u1")
        for name in ("images-idx3", "labels-idx1")
    )
    return images[16:].reshape(-1, 784) / np.float32(255), labels[8:]


def odd_even(part: str = "train") -> Set:
    X, y = mnist(part)
    return X, y % 2 == 1


def relu(rows: int = 30_000, features: int = 2048, binary: bool = True) -> Set:
    """Random relu features of MNIST; if `binary`, with the digit 8 against the rest."""
    X, y = (array[:rows] for array in mnist())
    weights = np.random.default_rng(0).standard_normal((784, features), "f4") / 28
    return np.maximum(X @ weights, 0), y == 8 if binary else y


def news20(tfidf: bool, halves: bool) -> Set:
    with lzma.open(path("news20/news20.svm.xz")) as file:
        X, y = load_svmlight_file(file)
    return TfidfTransformer().fit_transform(X) if tfidf else X, y > 10 if halves else y


def amazon() -> Set:
    table = pd.read_csv(path("amazon/train.csv.xz"))
    return OneHotEncoder().fit_transform(table.drop(columns="ACTION")), table["ACTION"]


def leukemia() -> Set:
    table = pd.read_csv(path("leukemia/golub.csv.xz"))
    return table.drop(columns="class").to_numpy(), table["class"]


def blobs() -> Set:
    """26 overlapping normal classes in 16 correlated features."""
    random = np.random.default_rng(0)
    y, mixing = random.integers(0, 26, 15_000), np.eye(16) + random.normal(0, 0.25, (16, 16))
    return (random.normal(0, 0.9, (26, 16))[y] + random.normal(size=(15_000, 16))) @ mixing, y


def synthetic(name: str) -> Set:
    # Imported late, since everyday.py loads real sets before it chooses a build of astr.
    from astr import _native

    structure, values, columns, labels = _native.synthetic(name)
    if structure is None:
        return values.reshape(-1, columns), labels
    offsets, indices = (array.astype("i4") for array in structure)
    return sparse.csr_matrix((values, indices, offsets), (len(labels), columns)), labels


NARROW: dict[str, Callable[[], Set]] = {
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
WIDE: dict[str, Callable[[], Set]] = {
    "mnist": mnist,
    "mnist-relu": relu,
    "synthetic:blobs": blobs,
    "news20": lambda: news20(tfidf=True, halves=False),
    "news20-halves": lambda: news20(tfidf=True, halves=True),
    "news20-counts": lambda: news20(tfidf=False, halves=True),
    "amazon": amazon,
    "leukemia": leukemia,
}
SETS = NARROW | WIDE


class Task(NamedTuple):
    """Features in f32, so that all solvers get the same, and classes counted from 0."""

    X: Any
    y: Any
    C: float
    intercept: bool

    @property
    def units(self) -> int:
        """The number of weight vectors."""
        return 1 if self.y.max() == 1 else int(self.y.max()) + 1

    def objective(self, weights: Any, biases: Any = 0.0) -> float:
        weights, loss = np.reshape(weights, (self.units, -1)).astype("f8"), 0.0
        for start in range(0, len(self.y), 20_000):
            X, y = self.X[start : start + 20_000], self.y[start : start + 20_000]
            scores = X.astype("f8") @ weights.T + biases
            if self.units == 1:
                loss += np.logaddexp(0, (1 - 2 * y) * scores[:, 0]).sum()
            else:
                loss -= special.log_softmax(scores, axis=1)[np.arange(len(y)), y].sum()
        return float((loss + (weights**2).sum() / (2 * self.C)) / len(self.y))


def available(name: str) -> bool:
    return name.startswith("synthetic") or "ASTR_DATA" in os.environ


def task(X: Any, y: Any, C: float, intercept: bool = False) -> Task:
    if sparse.issparse(X):
        arrays = X.data.astype("f4"), X.indices.astype("i4"), X.indptr.astype("i4")
        X = sparse.csr_matrix(arrays, X.shape).sorted_indices()
    else:
        X = np.ascontiguousarray(X, "f4")
    return Task(X, np.unique(y, return_inverse=True)[1].astype("i1"), C, intercept)


def load(name: str) -> Task:
    return task(*SETS[name](), C=1.0 if name in WIDE else 0.5, intercept=name == "mnist")


def layouts(X: Any) -> list[Any]:
    """Return the matrix in each layout that could be the faster, the likelier first."""
    density = (X.nnz if sparse.issparse(X) else np.count_nonzero(X)) / X.shape[0] / X.shape[1]
    if density < 0.01 or density > 0.4:
        return [X]
    dense, compressed = X.toarray() if sparse.issparse(X) else X, sparse.csr_matrix(X)
    return [dense, compressed] if density > 0.2 else [compressed, dense]
