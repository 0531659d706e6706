"""Runs `astr compare` on all three of the paper's problems, and prints its tables.

After `benches/peers/run`: `ASTR_DATA=FOLDER target/peers/bin/python benches/paper.py`. The pages
are written to target/paper.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parent / "peers"))
import sets  # noqa: E402

OUT = Path("target/paper")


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


def compare(name: str, data: str, problem: str, seconds: float, methods: str = "") -> None:
    print(f"\n{problem} on {name}", flush=True)
    flags = f"--problem {problem} --max-seconds {seconds} --device cpu {methods}"
    command = f"target/release/astr compare {data} {flags} -q -o {OUT}/{problem}-{name}"
    subprocess.run(command.split(), check=True)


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
    for problem in ("logistic", "nls"):
        for name, data, seconds in linear:
            compare(name, data, problem, seconds)
    train, test = (
        f"{at}/mnist/{part}-images-idx3-ubyte.gz {flag} {at}/mnist/{part}-labels-idx1-ubyte.gz"
        for part, flag in [("train", "--labels"), ("t10k", "--test-labels")]
    )
    compare("mnist", f"{train} --test {test}", "mlp", 8)


if __name__ == "__main__":
    main()
