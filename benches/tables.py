#!/usr/bin/env python3
"""Times the reading of tables. It needs pandas, pyarrow and scikit-learn.

benches/tables.py fit FILE LABEL [ID]   from a CSV file to a fitted model, against scikit-learn
benches/tables.py read [OTHER_ASTR]     numeric CSV, also by another build, and Parquet
benches/tables.py parquet FILE LABEL    a CSV file's table as Parquet, against pyarrow
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ASTR = Path(__file__).parent.parent / "target/release/astr"
SOLVERS = ["newton-cholesky", "newton-cg", "lbfgs"]
REPEATS = 3


def measure(*command: object) -> tuple[dict[str, float], float, float]:
    """Return the JSON that a process prints, its seconds, and its peak memory in MB."""
    started = time.perf_counter()
    process = subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE)
    result = json.load(process.stdout)
    usage = os.wait4(process.pid, 0)[2]
    return result, time.perf_counter() - started, usage.ru_maxrss / 1024


def train(
    file: Path, label: str, *flags: str, astr: object = ASTR
) -> tuple[dict[str, float], float, float]:
    runs = [
        measure(astr, "train", file, "--label", label, "-q", "--json", *flags)
        for _ in range(REPEATS)
    ]
    return min(runs, key=lambda run: run[1])


def peer(file: str, label: str, solver: str, *ids: str) -> None:
    """Print the time and the objective of the usual pipeline, its imports aside."""
    import pandas as pd
    from sklearn.compose import make_column_transformer
    from sklearn.linear_model import LogisticRegression
    from sklearn.metrics import log_loss
    from sklearn.preprocessing import OneHotEncoder, StandardScaler

    started = time.perf_counter()
    table = pd.read_csv(file).drop(columns=list(ids))
    y = table.pop(label)
    text = list(table.select_dtypes(exclude="number"))
    # Only Newton's method gets near the optimum of unscaled columns in good time.
    numbers = "passthrough" if solver == "newton-cholesky" else StandardScaler()
    X = make_column_transformer((OneHotEncoder(), text), remainder=numbers).fit_transform(table)
    model = LogisticRegression(solver=solver, max_iter=1000).fit(X, y)
    seconds = time.perf_counter() - started
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    penalty = (model.coef_**2).sum() / (2 * len(y))
    print(
        json.dumps(
            {
                "seconds": seconds,
                "memory": memory,
                "objective": log_loss(y, model.predict_proba(X)) + penalty,
            }
        )
    )


def fit(file: str, label: str, *ids: str) -> None:
    def show(name: str, result: dict[str, float], seconds: float, memory: float) -> None:
        print(f"{name:<16} {seconds:7.3f} s {memory:6.0f} MB  F = {result['objective']:.8f}")

    show("astr", *train(Path(file), label, "-c", "1"))
    for solver in SOLVERS:
        runs = [
            measure(sys.executable, __file__, "peer", file, label, solver, *ids) for _ in range(2)
        ]
        result = min((run[0] for run in runs), key=lambda result: result["seconds"])
        show(solver, result, result["seconds"], result["memory"])
    with tempfile.TemporaryDirectory() as folder, open(file) as lines:
        header, longer = next(lines), Path(folder, "longer.csv")
        rows = lines.read()
        with longer.open("w") as out:
            out.writelines([header] + [rows] * 10)
        del rows
        # The ids repeat now, and so must be named.
        show(
            "astr, 10 x rows", *train(longer, label, "-c", "1", *(f"--drop={name}" for name in ids))
        )


def load_seconds(file: Path, label: str, astr: object = ASTR) -> float:
    command = [astr, "train", file, "--label", label, "--json", "-q", "--tol", "1e9"]
    return min(measure(*command)[0]["load_seconds"] for _ in range(2 * REPEATS))


def parquet(file: str, label: str) -> None:
    import pyarrow.csv
    import pyarrow.parquet

    with tempfile.TemporaryDirectory() as folder:
        path, seconds = Path(folder, "table.parquet"), []
        pyarrow.parquet.write_table(pyarrow.csv.read_csv(file), path)
        for _ in range(2 * REPEATS):
            started = time.perf_counter()
            pyarrow.parquet.read_table(path)
            seconds.append(time.perf_counter() - started)
        print(f"  as Parquet: astr {load_seconds(path, label):.3f} s, pyarrow {min(seconds):.3f} s")


def read(*others: str) -> None:
    import numpy as np
    import pyarrow.csv

    random = np.random.default_rng(0)
    for name, values in [
        ("500,000 x 28 reals", random.normal(size=(28, 500_000)).round(6)),
        ("3,000,000 x 3 whole numbers", random.integers(256, size=(3, 3_000_000))),
    ]:
        columns = {f"x{at}": column for at, column in enumerate(values)}
        columns["y"] = random.integers(2, size=values.shape[1])
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "table.csv")
            pyarrow.csv.write_csv(pyarrow.table(columns), path)
            times = (f"{load_seconds(path, 'y', astr):.3f} s by {astr}" for astr in (ASTR, *others))
            print(f"{name}: {', '.join(times)}")
            parquet(str(path), "y")


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (fit, read, parquet, peer)}
    if len(sys.argv) < 2 or sys.argv[1] not in tasks:
        sys.exit(__doc__)
    tasks[sys.argv[1]](*sys.argv[2:])
