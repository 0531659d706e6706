"""Runs `astr compare` on all three of the paper's problems, and prints a table of them.

After `benches/peers/run`: `ASTR_DATA=FOLDER target/peers/bin/python benches/paper.py`. The pages
are written to target/paper.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parent / "peers"))
import sets  # noqa: E402

OUT = Path("target/paper")
METHODS = ["astr", "astr-paper", "tr", "sgd", "svrg"]


def saved(name: str, train: sets.Set, test: sets.Set) -> str:
    """Return the arguments for a set that must first be written to files."""
    for part, (X, y) in [("train", train), ("test", test)]:
        np.save(OUT / f"{name}-{part}.npy", np.ascontiguousarray(X, "f4"))
        np.save(OUT / f"{name}-{part}-labels.npy", y)
    at = OUT / name
    return (
        f"{at}-train.npy --labels {at}-train-labels.npy "
        f"--test {at}-test.npy --test-labels {at}-test-labels.npy"
    )


def split(name: str, data: sets.Set) -> str:
    (X, y), held = data, np.random.default_rng(0).random(len(data[1])) < 0.1
    return saved(name, (X[~held], y[~held]), (X[held], y[held]))


def first(trace: pd.DataFrame, reached: pd.Series, column: str) -> float:
    return float(trace[column][reached].iloc[0]) if reached.any() else np.inf


def row(folder: Path) -> list[str]:
    """Return each method's time to the target or its last gap, and two of the paper's winners."""
    traces = {method: pd.read_csv(folder / f"{method}.csv") for method in METHODS}
    best = min(trace.objective.min() for trace in traces.values())
    target = 0.01 if folder.name.startswith("mlp") else best * (1 + 1e-4)
    accuracy = max(trace.test_accuracy.iloc[-1] for trace in traces.values()) - 0.005
    cells, work, accurate = [], {}, {}
    for method, trace in traces.items():
        seconds = first(trace, trace.objective <= target, "seconds")
        last = trace.objective.iloc[-1]
        missed = f"(F = {last:.2g})" if target == 0.01 else f"({last / best - 1:.0e})"
        cells.append(f"{1e3 * seconds:,.0f}" if np.isfinite(seconds) else missed)
        work[method] = first(trace, trace.objective <= target, "gradient_evaluations"), last
        accurate[method] = first(trace, trace.test_accuracy >= accuracy, "seconds"), last
    return cells + [min(METHODS[1:], key=scores.__getitem__) for scores in (work, accurate)]


def compare(name: str, data: str, problem: str, seconds: float) -> None:
    folder = OUT / f"{problem}-{name}"
    flags = f"--problem {problem} --max-seconds {seconds} --device cpu -q -o {folder}"
    command = f"target/release/astr compare {data} {flags}"
    subprocess.run(command.split(), check=True, stdout=subprocess.DEVNULL)
    print("|", " | ".join([problem, name, f"{1e3 * seconds:,.0f}", *row(folder)]), "|", flush=True)


def main() -> None:
    OUT.mkdir(parents=True, exist_ok=True)
    at = sets.path("")
    linear = [
        ("a9a", f"{at}/a9a/a9a --test {at}/a9a/a9a.t", 0.1),
        ("w8a", f"{at}/w8a/w8a --test {at}/w8a/w8a.t", 0.2),
        ("ijcnn1", f"{at}/ijcnn1/ijcnn1.bz2 --test {at}/ijcnn1/ijcnn1.t.bz2", 0.1),
        ("skin", split("skin", sets.skin()), 0.1),
        ("covtype-scaled", split("covtype", sets.covtype(scaled=True)), 0.5),
        ("odd_even", saved("odd_even", sets.odd_even(), sets.odd_even("t10k")), 0.7),
        ("synthetic-susy", "synthetic:susy:2000000", 0.4),
        ("synthetic-higgs", "synthetic:higgs:2000000", 0.5),
    ]
    header = ["problem", "set", "budget", *METHODS, "least work", "first accurate"]
    print("|", " | ".join(header), "|\n|" + " --- |" * len(header))
    for problem in ("logistic", "nls"):
        for name, data, seconds in linear:
            compare(name, data, problem, seconds)
    train, test = (
        f"{at}/mnist/{part}-images-idx3-ubyte.gz {flag} {at}/mnist/{part}-labels-idx1-ubyte.gz"
        for part, flag in [("train", "--labels"), ("t10k", "--test-labels")]
    )
    compare("mnist", f"{train} --test {test}", "mlp", 10)


if __name__ == "__main__":
    main()
