"""Prints what five jobs ask of the host and of the bus on a GPU, beside the CPU backend's solve.

The host's time and the counts carry over from a software driver to a card. The card's own do not.
"""

import argparse
import json
import statistics
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import sets
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

COMMAND = Path(__file__).parents[2] / "target" / "release" / "astr"
RUNS = 3


def saved(folder: Path, X: Any, y: Any) -> list[str]:
    if sparse.issparse(X):
        dump_svmlight_file(X.astype("f4"), y, str(folder / "X.svm"))
        return [str(folder / "X.svm")]
    np.save(folder / "X.npy", X.astype("f4"))
    np.save(folder / "y.npy", y.astype("i4"))
    return [str(folder / "X.npy"), "--labels", str(folder / "y.npy")]


def covtype(rows: int) -> sets.Set:
    table = np.loadtxt(sets.path("covtype/covtype.data.gz"), delimiter=",", dtype="f4")
    chosen = table[np.random.default_rng(0).choice(len(table), rows, replace=False)]
    return chosen[:, :-1], chosen[:, -1] == 2


NETWORK = "synthetic:higgs:200000 --problem mlp --hidden 300,300,300,300 --epochs 1000"
JOBS: dict[str, Callable[[Path], list[str]]] = {
    # The first rounds of a run whose batches have 3,264 rows.
    "network": lambda _: f"{NETWORK} --max-passes 0.5".split(),
    "mnist": lambda folder: [*saved(folder, *sets.mnist()), "-c", "1"],
    "cv": lambda _: ["synthetic:higgs:200000", "--cv", "5"],
    "l1": lambda folder: [*saved(folder, *covtype(50_000)), "--l1", "auto"],
    "news20": lambda folder: [*saved(folder, *sets.news20(tfidf=True, halves=False)), "-c", "1"],
}


def train(job: list[str], device: str) -> Any:
    line = [str(COMMAND), "train", *job, "--device", device, "--json"]
    return json.loads(subprocess.run(line, capture_output=True, check=False).stdout)


def row(name: str, job: list[str]) -> list[str]:
    on_cpu = statistics.median(train(job, "cpu")["solve_seconds"] for _ in range(RUNS))
    # A software driver takes minutes.
    run = train(job, "gpu")
    counts = run["gpu"]
    stops = {run["status"], *(row["status"] for row in run.get("cross_validation", []))}
    return [
        name,
        f"{1e3 * on_cpu:,.0f}",
        f"{counts['host_seconds'] / on_cpu:.2f}",
        f"{counts['idle_seconds'] / on_cpu:.2f}",
        f"{run['round_trips']:,}",
        f"{counts['dispatches']:,}",
        f"{(counts['bytes_sent'] + counts['bytes_read']) / 1e6:,.0f}",
        ", ".join(sorted(stops)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="jobs; all by default")
    print("| job | CPU, ms | host | idle | round trips | dispatches | MB on the bus | stop |")
    print("|" + " --- |" * 8)
    for name in parser.parse_args().names or JOBS:
        with tempfile.TemporaryDirectory() as folder:
            print("|", " | ".join(row(name, JOBS[name](Path(folder)))), "|", flush=True)


if __name__ == "__main__":
    main()
