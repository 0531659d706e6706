"""Races networks against tuned Adam and Muon, from optax.

`ASTR_DATA=FOLDER benches/peers/run networks [NAME...]` prints a Markdown table. Every choice, on
either side, is made on validation rows. The test rows only report.
"""

import functools
import itertools
import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import sets
from network_sets import Table, of_frame
from sets import path
from sklearn.datasets import load_svmlight_file

COMMAND = Path(__file__).parents[2] / "target/release/astr"
PEERS: dict[str, Callable[..., Any]] = {"Adam": optax.adam, "Muon": optax.contrib.muon}
# A peer's setting is some steps from these: the rate by a factor of 3, the batch by one of 4.
RATE, BATCH_SIZE = 3e-3, 256
EPOCHS = (0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8, 10, 12, 16, 20, 24, 32, 48, 64)
HELD_OUT = 0.1

Rows = tuple[Any, Any]


def covtype() -> Table:
    rows = pd.read_csv(path("covtype/covtype.data.gz"), header=None).to_numpy()
    return Table(rows[:, :-1], rows[:, -1] - 1, True)


def mnist() -> Table:
    return Table(*sets.mnist("train"), True)


def w8a() -> Table:
    X, y = load_svmlight_file(path("w8a/w8a"))
    return Table(X.toarray(), y > 0, True)


def diamonds() -> Table:
    table = of_frame(pd.read_csv(path("diamonds/diamonds.csv.xz")), "price", False)
    return table._replace(y=np.log(table.y))


def bike() -> Table:
    frame = pd.read_csv(path("bike/hour.csv.xz"))
    return of_frame(frame, "cnt", False, "instant", "dteday", "casual", "registered")


class Race(NamedTuple):
    """The peers get standardised features, unless those lie in [0, 1]. astr gets raw ones."""

    table: Callable[[], Table]
    hidden: list[int]
    epochs: int


# No constant of astr's was chosen on the last two.
RACES = {
    "covtype": Race(covtype, [128] * 3, 8),
    "mnist": Race(mnist, [128, 64], 8),
    "diamonds": Race(diamonds, [128] * 3, 16),
    "w8a": Race(w8a, [128, 64], 8),
    "bike": Race(bike, [128] * 3, 32),
}


class Run(NamedTuple):
    validation_loss: float
    test_loss: float
    seconds: float


def split(table: Table) -> list[Rows]:
    """Return the rows to train, to validate and to test on. Real targets are standardised."""
    y = table.y.astype("i4") if table.has_classes else (table.y - table.y.mean()) / table.y.std()
    order, held = np.random.default_rng(0).permutation(len(y)), int(HELD_OUT * len(y))
    return [(table.X[rows].astype("f4"), y[rows]) for rows in np.split(order, [-2 * held, -held])]


def standardised(parts: list[Rows]) -> list[Rows]:
    X = parts[0][0]
    if X.min() >= 0 and X.max() <= 1:
        return parts
    mean, deviation = X.mean(0, "f8"), X.std(0, "f8")
    return [
        (((X - mean) / np.where(deviation > 0, deviation, 1)).astype("f4"), y) for X, y in parts
    ]


def loss(layers: Any, X: Any, y: Any) -> Any:
    for weights, biases in layers[:-1]:
        X = jax.nn.relu(X @ weights + biases)
    scores = X @ layers[-1][0] + layers[-1][1]
    if y.dtype == jnp.int32:
        return optax.softmax_cross_entropy_with_integer_labels(scores, y).mean()
    return jnp.mean((scores[:, 0] - y) ** 2)


def peer(kind: Callable[..., Any], parts: list[Rows], race: Race, rate: float, size: int) -> Run:
    """Train with warm-up and cosine decay. An epoch is one scan, compiled off the clock."""
    (X, y), *others = [(jnp.asarray(X), jnp.asarray(y)) for X, y in parts]
    steps = len(y) // size
    total = race.epochs * steps
    optimizer = kind(optax.warmup_cosine_decay_schedule(0, rate, total // 20, total))

    @jax.jit
    def epoch(state: Any, X: Any, y: Any, batches: Any) -> Any:
        def step(state: Any, rows: Any) -> Any:
            gradient = jax.grad(loss)(state[0], X[rows], y[rows])
            updates, moments = optimizer.update(gradient, state[1], state[0])
            return (optax.apply_updates(state[0], updates), moments), None

        return jax.lax.scan(step, state, batches)[0]

    random, outputs = np.random.default_rng(0), int(y.max()) + 1 if y.dtype == jnp.int32 else 1
    layers = [
        (jnp.asarray(random.normal(0, (2 / a) ** 0.5, (a, b)), "f4"), jnp.zeros(b))
        for a, b in itertools.pairwise([X.shape[1], *race.hidden, outputs])
    ]
    orders = [random.permutation(len(y))[: steps * size].astype("i4") for _ in range(race.epochs)]
    state = layers, optimizer.init(layers)
    compiled = epoch.lower(state, X, y, orders[0].reshape(steps, size)).compile()
    started = time.perf_counter()
    for order in orders:
        state = jax.block_until_ready(compiled(state, X, y, order.reshape(steps, size)))
    seconds = time.perf_counter() - started
    validation, test = (np.nan_to_num(float(loss(state[0], *rows)), nan=np.inf) for rows in others)
    return Run(validation, test, seconds)


def tuned(train: Callable[[float, int], Run]) -> tuple[str, Run]:
    """Climb the grid to a setting that beats all four of its neighbours, so it is at no edge."""

    def setting(at: tuple[int, int]) -> tuple[float, int]:
        return RATE * 3.0 ** at[0], int(BATCH_SIZE * 4.0 ** at[1])

    run, best = functools.cache(lambda at: train(*setting(at))), (0, 0)
    while True:
        i, j = best
        around = [best, (i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)]
        if (best := min(around, key=lambda at: run(at).validation_loss)) == (i, j):
            return "{:.2g}, {}".format(*setting(best)), run(best)


def ours(parts: list[Rows], race: Race, folder: Path) -> Callable[[float], Run]:
    """Return a function that runs the command for so many epochs."""
    for name, (X, y) in zip(("train", "validation", "test"), parts, strict=True):
        np.save(folder / name, X)
        np.save(folder / f"{name}-y", y.astype("f8"))
    line = [str(COMMAND), "train", "train.npy", "--labels=train-y.npy", "--device=cpu", "--json"]
    line += [f"--hidden={','.join(map(str, race.hidden))}", "--activation=relu", "--quiet"]

    @functools.cache
    def run(epochs: float) -> Run:
        # A run repeats exactly, so these two measure one model.
        flags = (
            [f"--test={name}.npy", f"--test-labels={name}-y.npy"] for name in ("validation", "test")
        )
        fits = [
            json.loads(subprocess.check_output([*line, f"--epochs={epochs}", *own], cwd=folder))
            for own in flags
        ]
        validation, test = (
            fit["test"].get("log_loss", fit["test"].get("deviance")) for fit in fits
        )
        return Run(validation, test, fits[0]["solve_seconds"])

    return run


def rows_of(name: str, folder: Path) -> Iterator[list[str]]:
    """Find the fewest of our epochs that reach the validation loss of each tuned peer."""
    race = RACES[name]
    parts = split(race.table())
    scaled, train = standardised(parts), ours(parts, race, folder)
    for peer_name, kind in PEERS.items():
        setting, theirs = tuned(functools.partial(peer, kind, scaled, race))
        enough = (
            count for count in EPOCHS if train(count).validation_loss <= theirs.validation_loss
        )
        cells = [f"{name}, {race.epochs} epochs", peer_name, setting]
        cells += [f"{theirs.test_loss:.4g}", f"{theirs.seconds:.2f}"]
        if (count := next(enough, None)) is None:
            yield [*cells, "not reached", "", "", ""]
        else:
            own = train(count)
            cells += [f"{count:g}", f"{own.test_loss:.4g}", f"{own.seconds:.2f}"]
            yield [*cells, f"{theirs.seconds / own.seconds:.1f}"]


def main(folder: Path) -> None:
    header = ["problem", "peer", "its rate, batch", "its test loss", "its seconds"]
    header += ["our epochs", "test loss", "seconds", "ratio"]
    print("|", " | ".join(header), "|\n|" + " --- |" * len(header))
    for name in sys.argv[1:] or RACES:
        for cells in rows_of(name, folder):
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
