"""Prints the time of each solver to a true relative gap of 1e-6.

The arguments choose among the data sets and the comparisons in `extras.py`; none means all.
"""

import logging
import math
import multiprocessing
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

import astr
import extras
import sets
from scipy import sparse
from solvers import PEERS, Solver

GAP = 1e-6
# A fit is abandoned once it has taken this many times as long as the fastest peer so far.
PATIENCE = 1.5
# Until one has finished, it is abandoned at this many times astr's time.
FIRST_PATIENCE = 100


def descend(
    make: Callable[[Any, Any], Solver], X: Any, y: Any, best: float, pipe: Connection
) -> None:
    """Tighten the tolerance until the gap is reached, and send the time of that fit."""
    solve = make(X, y)
    for power in range(1, 13):
        times: list[float] = []
        # A quick fit that is good enough is repeated, and its best time counts.
        while len(times) < 5 and sum(times) < 1:
            pipe.send("start")
            started = time.perf_counter()
            weights = solve(10.0**-power)
            times.append(time.perf_counter() - started)
            pipe.send("stop")
            if len(times) == 1 and sets.objective(X, y, weights) > best * (1 + GAP):
                break
        else:
            pipe.send(min(times))
            return


def time_peer(
    make: Callable[[Any, Any], Solver], X: Any, y: Any, best: float, limit: float
) -> float:
    """Return the peer's time; infinite if it misses the gap, fails, or overruns the limit."""
    ours, theirs = multiprocessing.Pipe()
    child = multiprocessing.get_context("fork").Process(
        target=descend, args=(make, X, y, best, theirs)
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


def time_ours(X: Any, y: Any, best: float) -> tuple[float, float, float]:
    """Return the medians, over five seeds, of `solve_seconds`, of `fit` and of the passes."""
    runs, weights = [], []
    # NumPy's threads keep spinning for a while after a call, so it is kept away from these fits.
    time.sleep(0.5)
    for seed in range(5):
        model = astr.LogisticRegression(C=0.5, fit_intercept=False, device="cpu", random_state=seed)
        started = time.perf_counter()
        model.fit(X, y)
        runs.append((model.solve_seconds_, time.perf_counter() - started, model.n_passes_))
        weights.append(model.coef_)
    if max(sets.objective(X, y, w) for w in weights) > best * (1 + GAP):
        raise SystemExit("astr missed the gap")
    solve, fit, passes = (statistics.median(values) for values in zip(*runs, strict=True))
    return solve, fit, passes


def row(name: str) -> list[str]:
    X, y = sets.load(name)
    layouts = sets.layouts(X)
    tight = astr.LogisticRegression(C=0.5, fit_intercept=False, device="cpu", tol=1e-11).fit(X, y)
    best = sets.objective(X, y, tight.coef_)
    solve, fit, passes = min(time_ours(layout, y, best) for layout in layouts)
    cells, fastest = [], math.inf
    for peer, (variants, explicit) in PEERS.items():
        limit, seconds = max(0.5, min(FIRST_PATIENCE * solve, PATIENCE * fastest)), math.inf
        # LIBLINEAR has one layout.
        inputs = layouts[:1] if peer == "LIBLINEAR" else layouts
        for make in [] if explicit and sparse.issparse(X) and X.shape[1] > 10_000 else variants:
            seconds = min(seconds, *(time_peer(make, layout, y, best, limit) for layout in inputs))
        cells.append(f"{seconds:.3g}" if math.isfinite(seconds) else "-")
        fastest = min(fastest, seconds)
    ours = [f"{passes:.1f}", f"{solve:.3g}", f"{fit:.3g}"]
    return [name, *ours, *cells, f"{fastest / solve:.1f}", f"{fastest / fit:.1f}"]


def main() -> None:
    warnings.simplefilter("ignore")
    logging.disable()
    chosen = sys.argv[1:] or [name for name in [*sets.SETS, *extras.EXTRAS] if sets.available(name)]
    header = ["set", "passes", "astr solve", "astr fit", *PEERS, "solve ratio", "fit ratio"]
    if any(name in sets.SETS for name in chosen):
        print("|", " | ".join(header), "|\n|" + " --- |" * len(header))
    for name in chosen:
        line = f"| {' | '.join(row(name))} |" if name in sets.SETS else extras.EXTRAS[name]()
        print(line, flush=True)


if __name__ == "__main__":
    main()
