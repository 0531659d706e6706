"""Time and memory of the command at full size, on synthetic data.

After `benches/peers/run`: `target/peers/bin/python benches/scale.py [scaling|gpu|memory|mpi]...`.
It needs GNU time, and for `mpi`, Open MPI.
"""

import gzip
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from astr import _native

HIGGS = 9_900_000


def train(line: str, ranks: int = 0) -> Any:
    """Return the JSON result, with the peak resident bytes of the largest process as `peak`."""
    with tempfile.NamedTemporaryFile("r") as log:
        launcher = f"mpirun --host localhost:{ranks} -n {ranks}" if ranks else ""
        command = f"{launcher} time -a -f %M -o {log.name} target/release/astr train {line} --json"
        output = subprocess.run(command.split(), capture_output=True, check=True).stdout
        return json.loads(output) | {"peak": 1024 * max(map(int, log.read().split()))}


def median(line: str, ranks: int = 0) -> Any:
    runs = [train(line, ranks) for _ in range(5)]
    return runs[0] | {"solve_seconds": statistics.median(run["solve_seconds"] for run in runs)}


def show(what: str, run: Any) -> None:
    matrix = 4 * run["rows"] * run["features"]
    print(
        f"{what}: {run['status']} at {run['objective']:.9f} in {run['solve_seconds']:.3g} s,",
        f"{run['passes']:.1f} passes, {run['round_trips']} round trips;",
        f"peak {run['peak'] / 1e6:.0f} MB, {run['peak'] / matrix:.2f} of the matrix",
        run.get("mpi", ""),
        flush=True,
    )


def scaling() -> None:
    for rows in (HIGGS // 10, HIGGS):
        show(f"{rows} rows", median(f"synthetic:higgs:{rows} --device cpu"))


def gpu() -> None:
    for name in ("higgs", "susy"):
        for flags in ("cpu --tol 1e-10", "cpu --tol 1e-10 --storage f16", "gpu"):
            show(f"{name} on {flags}", train(f"synthetic:{name} --device {flags}"))


def memory() -> None:
    _, values, columns, labels = _native.synthetic("higgs")
    X, order = values.reshape(-1, columns), np.argsort(labels, kind="stable")
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/x.npy", X[order])
        np.save(f"{folder}/y.npy", labels[order].astype("u1"))
        # UCI's layout, with 99,000 distinct rows repeated, as writing them all would take long.
        np.savetxt(f"{folder}/part", np.column_stack([labels[:99_000], X[:99_000]]), "%.18e", ",")
        member = gzip.compress(Path(folder, "part").read_bytes(), 1)
        with open(f"{folder}/x.csv.gz", "wb") as file:
            file.writelines([member] * 100)
        del X, values
        for name, flags in [("x.npy", f"--labels {folder}/y.npy"), ("x.csv.gz", "")]:
            for device in ("cpu", "gpu"):
                show(f"{name} on {device}", train(f"{folder}/{name} {flags} --device {device}"))


def mpi() -> None:
    subprocess.run(["cargo", "build", "--release", "--quiet", "--features", "mpi"], check=True)
    os.environ.update(OMPI_ALLOW_RUN_AS_ROOT="1", OMPI_ALLOW_RUN_AS_ROOT_CONFIRM="1")
    for ranks in (1, 2):
        show(f"{ranks} ranks", median("synthetic:higgs --device cpu --threads 1 --mpi", ranks))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (scaling, gpu, memory, mpi)}
    for name in sys.argv[1:] or parts:
        parts[name]()
