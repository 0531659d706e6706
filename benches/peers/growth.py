"""How a fit's time grows with its parameters, and its memory with its rows.

After `benches/peers/run`: `target/peers/bin/python benches/peers/growth.py [time] [memory]`.
Memory is read from Linux's /proc.
"""

import multiprocessing
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path

import astr
import numpy as np
import sets
from scipy import sparse
from sets import Task

PARAMETERS = [100, 200, 400, 600, 900, 1300, 2000, 3000, 5000, 10_000, 20_000]


def fit(task: Task, seed: int = 0) -> float:
    """Return the seconds of a whole fit."""
    settings = {"C": task.C, "fit_intercept": task.intercept, "device": "cpu", "random_state": seed}
    started = time.perf_counter()
    status = astr.LogisticRegression(**settings).fit(task.X, task.y).status_
    if status != "converged":
        raise SystemExit(f"astr ended {status}")
    return time.perf_counter() - started


def times() -> None:
    dense, digits = sets.relu(5000, PARAMETERS[-1], binary=False)
    words, halves = sets.news20(tfidf=False, halves=True)
    common = np.argsort(-words.getnnz(axis=0), kind="stable")
    families: dict[str, Callable[[int], sets.Set]] = {
        "relu features, 2 classes": lambda size: (dense[:, :size], digits == 8),
        "relu features, 10 classes": lambda size: (dense[:, : size // 10], digits),
        "commonest words, 2 classes": lambda size: (words[:, common[:size]], halves),
    }
    print("| parameters |", " | ".join(f"{size:,}" for size in PARAMETERS), "|")
    print("|" + " --- |" * (1 + len(PARAMETERS)))
    for name, make in families.items():
        tasks = (sets.task(*make(size), C=1.0, intercept=True) for size in PARAMETERS)
        cells = (f"{1e3 * np.median([fit(task, seed) for seed in range(3)]):.0f}" for task in tasks)
        print("|", " | ".join([name, *cells]), "|", flush=True)


def resident(key: str) -> int:
    return 1024 * int(re.findall(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def peak(name: str, copies: int) -> str:
    """Return the size of the data, and the most that a fit adds to the memory in use."""
    task = sets.load(name)
    X = (sparse.vstack if sparse.issparse(task.X) else np.vstack)([task.X] * copies)
    task = task._replace(X=X, y=np.tile(task.y, copies))
    size = X.data.nbytes + X.indices.nbytes if sparse.issparse(X) else X.nbytes
    # This resets the peak.
    Path("/proc/self/clear_refs").write_text("5")
    before = resident("VmRSS")
    fit(task)
    return f"{size / 1e6:.0f} + {(resident('VmHWM') - before) / 1e6:.0f}"


def memory() -> None:
    print("| set | as it is | ten times the rows |\n|" + " --- |" * 3)
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name in sets.WIDE:
            cells = (pool.apply(peak, [name, copies]) for copies in (1, 10))
            print("|", " | ".join([name, *cells]), "|", flush=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["time", "memory"]:
        {"time": times, "memory": memory}[part]()
