"""Times networks against tuned Adam in JAX, and compares test AUCs with scikit-learn's.

`ASTR_DATA=FOLDER benches/peers/run networks [NAME...]` prints two Markdown tables.
"""

import itertools
import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import sets
from sets import path
from sklearn.datasets import load_svmlight_file
from sklearn.metrics import roc_auc_score
from sklearn.neural_network import MLPClassifier
from sklearn.preprocessing import StandardScaler

COMMAND = Path(__file__).parents[2] / "target/release/astr"
RATES = (1e-3, 3e-3, 1e-2)
BATCH_SIZES = (256, 1024)
EPOCHS = (1, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8, 10, 12, 16)
SEEDS = range(3)


class Split(NamedTuple):
    X: Any
    y: Any
    X_test: Any
    y_test: Any

    def standardised(self) -> "Split":
        scaler = StandardScaler().fit(self.X)
        return self._replace(X=scaler.transform(self.X), X_test=scaler.transform(self.X_test))


def shuffled(table: Any, rows: int) -> Split:
    """Split a table whose last column is the label, with so many rows to train on."""
    table = np.random.default_rng(0).permutation(table)
    X, y = table[:, :-1].astype("f4"), np.unique(table[:, -1], return_inverse=True)[1]
    return Split(X[:rows], y[:rows], X[rows:], y[rows:])


def covtype() -> Split:
    return shuffled(pd.read_csv(path("covtype/covtype.data.gz"), header=None).to_numpy(), 500_000)


def mnist() -> Split:
    return Split(*sets.mnist("train"), *sets.mnist("t10k"))


def susy() -> Split:
    a, b = (pd.read_csv(path(f"susy/{name}.csv.xz")).to_numpy("f4") for name in ("train", "test"))
    return Split(a[:, 1:], a[:, 0], b[:, 1:], b[:, 0])


def a9a() -> Split:
    (X, y), (U, v) = (
        load_svmlight_file(path(f"a9a/{n}"), n_features=123) for n in ("a9a", "a9a.t")
    )
    return Split(X.toarray().astype("f4"), y, U.toarray().astype("f4"), v)


BINARY: dict[str, Callable[[], Split]] = {
    "higgs": lambda: shuffled(pd.read_csv(path("higgs/higgs.csv")).to_numpy(), 8800),
    "susy": susy,
    "a9a": a9a,
    "skin": lambda: shuffled(np.loadtxt(path("skin_nonskin/Skin_NonSkin.txt")), 200_000),
}


def ours(data: Split, folder: Path) -> Callable[..., Any]:
    """Return a function that runs the command on the raw rows, with more flags."""
    line = [COMMAND, "train", "--problem=mlp", "--device=cpu", "--json"]
    for flag, name, array in zip(
        ("", "--labels=", "--test=", "--test-labels="), data._fields, data, strict=True
    ):
        np.save(folder / name, np.ascontiguousarray(array, "f4"))
        line.append(f"{flag}{folder / name}.npy")
    return lambda *flags: json.loads(subprocess.check_output([*line, *flags]))


def loss(layers: Any, X: Any, y: Any) -> Any:
    for weights, biases in layers[:-1]:
        X = jax.nn.relu(X @ weights + biases)
    weights, biases = layers[-1]
    return optax.softmax_cross_entropy_with_integer_labels(X @ weights + biases, y).mean()


def adam(
    data: Split, hidden: list[int], epochs: int, rate: float, size: int
) -> tuple[float, float]:
    """Return the final test loss, and the seconds without compilation. An epoch is one scan."""
    X, y, steps = jnp.asarray(data.X, "f4"), jnp.asarray(data.y, "i4"), len(data.y) // size
    total = epochs * steps
    optimizer = optax.adam(optax.warmup_cosine_decay_schedule(0, rate, total // 20, total))

    @jax.jit
    def epoch(state: Any, X: Any, y: Any, batches: Any) -> Any:
        def step(state: Any, rows: Any) -> Any:
            updates, moments = optimizer.update(
                jax.grad(loss)(state[0], X[rows], y[rows]), state[1]
            )
            return (optax.apply_updates(state[0], updates), moments), None

        return jax.lax.scan(step, state, batches)[0]

    random, widths = np.random.default_rng(0), [X.shape[1], *hidden, int(data.y.max()) + 1]
    layers = [
        (jnp.asarray(random.normal(0, (2 / a) ** 0.5, (a, b)), "f4"), jnp.zeros(b))
        for a, b in itertools.pairwise(widths)
    ]
    orders = [random.permutation(len(y))[: steps * size].astype("i4") for _ in range(epochs)]
    state = layers, optimizer.init(layers)
    compiled = epoch.lower(state, X, y, orders[0].reshape(steps, size)).compile()
    started = time.perf_counter()
    for order in orders:
        state = jax.block_until_ready(compiled(state, X, y, order.reshape(steps, size)))
    seconds = time.perf_counter() - started
    return float(loss(state[0], data.X_test.astype("f4"), data.y_test.astype("i4"))), seconds


class Race(NamedTuple):
    """Adam gets standardised inputs, unless they are pixels in [0, 1]. astr gets raw ones."""

    data: Callable[[], Split]
    standardise: bool
    hidden: list[int]
    epochs: int


RACES = {
    "covtype-8": Race(covtype, True, [128] * 3, 8),
    "covtype-16": Race(covtype, True, [128] * 3, 16),
    "mnist-8": Race(mnist, False, [128, 64], 8),
}


def speed(name: str, folder: Path) -> list[str]:
    """Find the fewest of our epochs that reach the test loss of the best run of Adam."""
    load, standardise, hidden, epochs = RACES[name]
    raw = load()
    scaled, train = raw.standardised() if standardise else raw, ours(raw, folder)
    grid = itertools.product(RATES, BATCH_SIZES)
    target, theirs, (rate, size) = min((*adam(scaled, hidden, epochs, *s), s) for s in grid)
    for count in EPOCHS:
        fit = train(f"--hidden={','.join(map(str, hidden))}", f"--epochs={count}")
        reached, seconds = fit["test"]["log_loss"], fit["solve_seconds"]
        if reached <= target:
            break
    ratio = f"{theirs / seconds:.1f}" if reached <= target else "not reached"
    cells = [f"{rate:g}, {size}", f"{target:.4f}", f"{theirs:.2f}"]
    return [name, *cells, f"{count:g}", f"{reached:.4f}", f"{seconds:.2f}", ratio]


def auc(name: str, folder: Path) -> list[str]:
    """Find the mean and the range over seeds of the test AUC, with no setting on either side."""
    data = BINARY[name]()
    train, scaled = ours(data, folder), data.standardised()

    def theirs(seed: int, early: bool) -> float:
        model = MLPClassifier(random_state=seed, early_stopping=early).fit(scaled.X, scaled.y)
        return float(roc_auc_score(scaled.y_test, model.predict_proba(scaled.X_test)[:, 1]))

    found = [[train(f"--seed={seed}")["test"]["auc"] for seed in SEEDS]]
    found += [[theirs(seed, early) for seed in SEEDS] for early in (False, True)]
    return [name, *(f"{np.mean(v):.5f} ({min(v):.5f} to {max(v):.5f})" for v in found)]


def main(folder: Path) -> None:
    adams, own = ["rate, batch", "test loss", "seconds"], ["epochs", "test loss", "seconds"]
    for row, names, header in [
        (speed, list(RACES), ["problem", *adams, *own, "ratio"]),
        (auc, list(BINARY), ["set", "astr", "scikit-learn", "scikit-learn, stopped early"]),
    ]:
        print("|", " | ".join(header), "|\n|" + " --- |" * len(header))
        for name in [name for name in sys.argv[1:] or names if name in names]:
            print("|", " | ".join(row(name, folder)), "|", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
