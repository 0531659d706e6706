"""Comparisons beyond one logistic fit. Each returns its lines of the report."""

import json
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import astr
import numpy as np
import pandas as pd
import sets
from scipy import sparse, special
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV


def timed(task: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """Return the best time of a task, and its result."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = task()
        times.append(time.perf_counter() - started)
    return min(times), result


def train(*arguments: Any) -> Any:
    command = ["target/release/astr", "train", *map(str, arguments), "--json", "--device", "cpu"]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def ratio(what: str, ours: float, peer: str, theirs: float) -> str:
    return f"{what}: astr {ours:.3g} s, {peer} {theirs:.3g} s, ratio {theirs / ours:.1f}"


def cross_validation() -> str:
    """Only newton-cholesky converges on these unscaled columns in any reasonable time."""
    X, y, *_ = sets.load("covtype")
    ours = train(sets.path("covtype/covtype.libsvm.binary.gz"), "--cv", 5)["solve_seconds"]
    search = LogisticRegressionCV(
        Cs=10, cv=5, solver="newton-cholesky", scoring="neg_log_loss", n_jobs=-1
    )
    inputs = [X.astype("f8"), sparse.csr_matrix(X, dtype="f8")]
    theirs = min(timed(lambda X=X: search.fit(X, y))[0] for X in inputs)
    return ratio("5 folds x 10 values on covtype", ours, "LogisticRegressionCV", theirs)


def softmax() -> str:
    X, y = sets.covtype(binary=False)
    X = np.ascontiguousarray(X, "f8")

    def objective(model: Any) -> float:
        scores = special.log_softmax(X @ model.coef_.T, axis=1)
        return float(((model.coef_**2).sum() - scores[np.arange(len(y)), y - 1].sum()) / len(y))

    model = astr.LogisticRegression(C=0.5, fit_intercept=False, device="cpu")
    ours, model = timed(lambda: model.fit(X, y))
    for power in range(4, 10):
        peer = LogisticRegression(C=0.5, fit_intercept=False, solver="newton-cholesky")
        theirs, peer = timed(lambda p=peer, tol=10.0**-power: p.set_params(tol=tol).fit(X, y))
        if objective(peer) <= objective(model) * (1 + 1e-6):
            break
    return ratio(f"softmax on covtype, F = {objective(model):.9f}", ours, "newton-cholesky", theirs)


def network_gradient() -> str:
    """NumPy's gradient of the network, beside ours from `benches/kernels.rs`."""
    random = np.random.default_rng(0)
    X, y = random.random((60_000, 784), "f4"), random.integers(0, 10, 60_000)
    W, V = (random.standard_normal(shape, "f4") / 30 for shape in [(784, 100), (100, 10)])

    def gradient() -> Any:
        hidden = 1 / (1 + np.exp(-(X @ W + W[0])))
        delta = special.softmax(hidden @ V + V[0], axis=1)
        delta[np.arange(len(y)), y] -= 1
        back = delta @ V.T * hidden * (1 - hidden)
        return X.T @ back, back.sum(0), hidden.T @ delta, delta.sum(0)

    subprocess.run(["cargo", "bench", "--bench", "kernels", "--", "network"], capture_output=True)
    estimates = next(Path("target/criterion").glob("*network*/new/estimates.json"))
    ours = json.loads(estimates.read_text())["median"]["point_estimate"] / 1e9
    return ratio("gradient of 784-100-10 on 60,000 rows", ours, "NumPy f32", timed(gradient, 5)[0])


def loading() -> str:
    """LIBLINEAR is given a negative C, which it refuses right after reading the file."""
    X, y = (array[:300_000] for array in sets.synthetic("higgs"))
    text, words = (array[:50_000] for array in sets.synthetic("text"))
    lines = []

    def ours(path: Path) -> float:
        return float(min(train(path, "--max-passes", 0)["load_seconds"] for _ in range(3)))

    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("higgs.libsvm", "text.libsvm", "higgs.csv")]
        table = np.column_stack([y, X])
        np.savetxt(paths[0], table, "%d" + "".join(f" {j}:%.6g" for j in range(1, 29)))
        with paths[1].open("w") as file:
            for label, start, end in zip(words, text.indptr, text.indptr[1:], strict=False):
                pairs = zip(text.indices[start:end].tolist(), text.data[start:end], strict=True)
                print(label, *(f"{j + 1}:{value:.6g}" for j, value in pairs), file=file)
        np.savetxt(paths[2], table, "%.18e", ",")
        for path in paths:
            command = ["liblinear-train", "-c", "-1", str(path), str(Path(folder, "model"))]
            if path.suffix == ".csv":
                peer, theirs = "pandas", timed(lambda p=path: pd.read_csv(p, header=None), 3)
            else:
                peer = "liblinear-train"
                theirs = timed(lambda c=command: subprocess.run(c, capture_output=True), 3)
            what = f"reading synthetic {path.name}, {path.stat().st_size / 1e6:.0f} MB"
            lines.append(ratio(what, ours(path), peer, theirs[0]))
    return "\n".join(lines)


EXTRAS: dict[str, Callable[[], str]] = {
    "cross-validation": cross_validation,
    "softmax": softmax,
    "synthetic:network": network_gradient,
    "synthetic:loading": loading,
}
