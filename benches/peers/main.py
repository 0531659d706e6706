"""Prints the time of astr and of its fastest peer to a true relative gap of 1e-6."""

import argparse
import logging
import math
import multiprocessing
import statistics
import time
import warnings
from multiprocessing.connection import Connection
from typing import Any

import astr
import extras
import numpy as np
import sets
from sets import Task
from solvers import PEERS, Peer

GAP = 1e-6


def descend(peer: Peer, task: Any, best: Any, pipe: Connection) -> None:
    """Tighten the tolerance until the gap is reached, and send the time of that fit."""
    solve = peer.make(task)
    for power in range(1, 15):
        times: list[float] = []
        # A quick fit that is good enough is repeated, and its best time counts.
        while len(times) < 5 and sum(times) < 1:
            pipe.send("start")
            started = time.perf_counter()
            parameters = solve(10.0**-power)
            times.append(time.perf_counter() - started)
            pipe.send("stop")
            if len(times) == 1 and not np.all(task.objective(*parameters) <= best * (1 + GAP)):
                break
        else:
            pipe.send(min(times))
            return


def time_peer(peer: Peer, task: Any, best: Any, limit: float) -> float:
    """Return the peer's time; infinite if it misses the gap, fails, or overruns the limit."""
    ours, theirs = multiprocessing.Pipe()
    child = multiprocessing.get_context("fork").Process(
        target=descend, args=(peer, task, best, theirs)
    )
    child.start()
    theirs.close()
    message: Any = None
    try:
        while not isinstance(message, float) and ours.poll(limit if message == "start" else 300):
            message = ours.recv()
    except EOFError:
        pass
    child.kill()
    child.join()
    return message if isinstance(message, float) else math.inf


def estimator(task: Task, **settings: Any) -> Any:
    return astr.LogisticRegression(C=task.C, fit_intercept=task.intercept, device="cpu", **settings)


def time_ours(task: Task, best: float) -> tuple[float, float, float]:
    """Return the medians, over up to five seeds, of `fit`, of `solve_seconds` and of the passes."""
    runs: list[tuple[float, float, float]] = []
    models = []
    # NumPy's threads keep spinning for a while after a call, so it is kept away from these fits.
    time.sleep(0.3)
    while len(runs) < 5 and sum(run[0] for run in runs) < 3:
        models.append(estimator(task, random_state=len(runs)))
        started = time.perf_counter()
        model = models[-1].fit(task.X, task.y)
        runs.append((time.perf_counter() - started, model.solve_seconds_, model.n_passes_))
    for model in models:
        gap = task.objective(model.coef_, model.intercept_) / best - 1
        if model.status_ != "converged" or gap > GAP:
            raise SystemExit(f"astr ended {model.status_} at a gap of {gap:.1e}")
    fit, solve, passes = (statistics.median(values) for values in zip(*runs, strict=True))
    return fit, solve, passes


def row(name: str, task: Task, patience: float) -> list[str]:
    layouts = [task._replace(X=X) for X in sets.layouts(task.X)]
    tight = estimator(task, tol=1e-9).fit(task.X, task.y)
    best = task.objective(tight.coef_, tight.intercept_)
    fit, solve, passes = min(time_ours(layout, best) for layout in layouts)
    fastest, winner = patience * fit, ""
    for peer in [peer for peer in PEERS if peer.takes(task)]:
        # LIBLINEAR has one layout.
        for layout in layouts[:1] if peer.name.startswith("LIBLINEAR") else layouts:
            # A short limit leaves room for a first call's set-up, which the repeats are spared.
            seconds = time_peer(peer, layout, best, fastest + 0.2)
            fastest, winner = min((fastest, winner), (seconds, peer.name))
    over = "" if winner else "over "
    ours = [f"{task.C:g}", f"{best:.9g}", f"{passes:.1f}", f"{1e3 * solve:.1f}", f"{1e3 * fit:.1f}"]
    return [name, *ours, winner or "-", f"{over}{1e3 * fastest:.0f}", f"{over}{fastest / fit:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="data sets and comparisons; all by default")
    parser.add_argument("-c", type=float, action="append", help="a C in place of each set's own")
    parser.add_argument(
        "--patience", type=float, default=100, help="stop a peer at this many times astr's time"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable()
    names = arguments.names or list(filter(sets.available, [*sets.SETS, *extras.EXTRAS]))
    header = ["set", "C", "F*", "passes", "solve", "fit", "fastest peer", "its time", "ratio"]
    if any(name in sets.SETS for name in names):
        print("|", " | ".join(header), "|\n|" + " --- |" * len(header))
    for name in names:
        if name not in sets.SETS:
            print(extras.EXTRAS[name](), flush=True)
            continue
        task = sets.load(name)
        for C in arguments.c or [task.C]:
            cells = row(name, task._replace(C=C), arguments.patience)
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
