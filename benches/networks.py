"""Networks beside their peers: `ASTR_DATA=FOLDER python benches/networks.py [speed|auc|NAME...]`.

It needs jax, optax, scikit-learn and pandas, and the command from `cargo build --release`.
"""

import gzip
import itertools
import json
import os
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
from sklearn.datasets import load_svmlight_file
from sklearn.metrics import roc_auc_score
from sklearn.neural_network import MLPClassifier
from sklearn.preprocessing import StandardScaler

COMMAND = Path(__file__).parent.parent / "target/release/astr"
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


def path(name: str) -> Path:
    return Path(os.environ["ASTR_DATA"], name)


def shuffled(table: Any, rows: int) -> Split:
    """Split a table whose last column is the label, with so many rows to train on."""
    table = np.random.default_rng(0).permutation(table)
    X, y = table[:, :-1].astype("f4"), np.unique(table[:, -1], return_inverse=True)[1]
    return Split(X[:rows], y[:rows], X[rows:], y[rows:])


def covtype() -> Split:
    return shuffled(pd.read_csv(path("covtype/covtype.data.gz"), header=None).to_numpy(), 500_000)


def mnist() -> Split:
    def part(name: str, header: int) -> Any:
        data = gzip.decompress(path(f"mnist/{name}-ubyte.gz").read_bytes())
        return np.frombuffer(data, "u1")[header:]

    images = (part(f"{n}-images-idx3", 16).reshape(-1, 784) for n in ("train", "t10k"))
    X, X_test = (image / np.float32(255) for image in images)
    return Split(X, part("train-labels-idx1", 8), X_test, part("t10k-labels-idx1", 8))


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


def race(
    name: str, raw: Split, scaled: Split, hidden: list[int], epochs: int, folder: Path
) -> None:
    """Print the fewest of our epochs that reach the test loss of the best run of Adam."""
    runs = [(*adam(scaled, hidden, epochs, *s), s) for s in itertools.product(RATES, BATCH_SIZES)]
    for reached, seconds, (rate, size) in runs:
        print(f"  Adam at rate {rate}, batch {size}: {reached:.4f} in {seconds:.2f} s")
    (target, theirs, _), train = min(runs), ours(raw, folder)
    for count in EPOCHS:
        fit = train(f"--hidden={','.join(map(str, hidden))}", f"--epochs={count}")
        reached, seconds = fit["test"]["log_loss"], fit["solve_seconds"]
        print(f"  astr, {count} epochs: {reached:.4f} in {seconds:.2f} s", flush=True)
        if reached <= target:
            print(f"{name}, Adam at {epochs} epochs: {seconds / theirs:.2f} of its time")
            return
    print(f"{name}, Adam at {epochs} epochs: not reached")


def auc(name: str, folder: Path) -> None:
    """Print the mean and the range over seeds of the test AUC, with no setting on either side."""
    data = BINARY[name]()
    train, scaled = ours(data, folder), data.standardised()

    def theirs(seed: int, early: bool) -> float:
        model = MLPClassifier(random_state=seed, early_stopping=early).fit(scaled.X, scaled.y)
        return float(roc_auc_score(scaled.y_test, model.predict_proba(scaled.X_test)[:, 1]))

    found = {
        "astr": [train(f"--seed={seed}")["test"]["auc"] for seed in SEEDS],
        "scikit-learn": [theirs(seed, False) for seed in SEEDS],
        "stopped early": [theirs(seed, True) for seed in SEEDS],
    }
    cells = (f"{k} {np.mean(v):.5f} ({min(v):.5f} to {max(v):.5f})" for k, v in found.items())
    print(f"{name}:", ", ".join(cells), flush=True)


def main(folder: Path) -> None:
    groups = {"speed": ["covtype-8", "covtype-16", "mnist-8"], "auc": list(BINARY)}
    for name in (name for word in sys.argv[1:] or groups for name in groups.get(word, [word])):
        if name in BINARY:
            auc(name, folder)
        elif name.startswith("covtype-"):
            data = covtype()
            race("covtype", data, data.standardised(), [128] * 3, int(name[8:]), folder)
        else:
            data = mnist()
            race("mnist", data, data, [128, 64], int(name.removeprefix("mnist-")), folder)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
