"""Times everyday calls: each convex estimator at its defaults, beside scikit-learn's at its own.

A cell is a form of a real data set and an estimator, such as "california-poly3/LassoCV". The ratio
is scikit-learn's time, at the better of one thread and two, over astr's. The two stop by different
rules, so the table says how each ended. everyday_sets.py lists the data and credits its authors.
"""

import argparse
import importlib
import json
import math
import multiprocessing
import os
import pickle
import re
import statistics
import sys
import time
import warnings
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from everyday_sets import CELLS, Cell, prepared
from sklearn import linear_model, svm
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

# What a worker reports of a fit. `seconds` is infinite if it was cut off or failed.
Timing = dict[str, Any]

# The estimators that are not at their defaults: logistic regression, with these arguments.
WITH_L1: dict[str, dict[str, Any]] = {
    "LogisticL1": {"l1_ratio": 1},
    "LogisticL1NoIntercept": {"l1_ratio": 1, "fit_intercept": False},
}
# In one turn, a quick fit is repeated for this many seconds, so that it is timed with warm caches.
TURN = 0.02
# The sides take up to this many turns each, but no more once they have had `ENOUGH` seconds.
TURNS, ENOUGH = 3, 0.5
# A cell that seems slower than in the other build gets this many turns, to rule out noise.
TURNS_IN_DOUBT = 7
# A cell counts as slower if it takes over this share and these seconds more.
SLACK_SHARE, SLACK_SECONDS = 0.15, 0.001


def estimator(name: str, is_peer: bool) -> Any:
    library = importlib.import_module("astr") if not is_peer else linear_model
    if name in WITH_L1:
        solver = {"solver": "liblinear"} if is_peer else {}
        return library.LogisticRegression(**WITH_L1[name], **solver)
    return getattr(svm if is_peer and name == "LinearSVC" else library, name)()


def time_fit(model: Any, X: Any, y: Any) -> Timing:
    with warnings.catch_warnings(record=True, action="always") as caught:
        started = time.perf_counter()
        model.fit(X, y)
        seconds = time.perf_counter() - started
    is_short = any(issubclass(warning.category, ConvergenceWarning) for warning in caught or [])
    stop = getattr(model, "status_", "converged")
    return {
        "seconds": seconds,
        # A fold of a search can fall short, though the last fit converges.
        "stop": "not converged" if is_short and stop == "converged" else stop,
        "passes": getattr(model, "n_passes_", None),
        "objective": getattr(model, "objective_", None),
        "route": getattr(model, "route_", None),
    }


def wait_for_idle_threads() -> None:
    """The threads of BLAS spin for a while after a call, which would slow the next side's turn."""
    for _ in range(30):
        used = time.process_time()
        time.sleep(0.01)
        if time.process_time() - used < 0.002:
            return


def serve(pipe: Connection, build: str | None, threads: int | None) -> None:
    """Take a turn for each request. With `threads`, the estimators are scikit-learn's."""
    sys.path[:0] = build.split(os.pathsep) if build else []
    if threads is None:
        found = Path(importlib.import_module("astr").__path__[0])
        if build and str(found.parent) not in build.split(os.pathsep):
            raise SystemExit(f"{build} holds no astr")
    else:
        threadpool_limits(threads)
    loaded = None
    # The limit on time starts with the message "ready", so loading does not count.
    while request := pipe.recv():
        file, name = request
        if file != loaded:
            loaded, (X, y) = file, pickle.loads(file.read_bytes())
        pipe.send("ready")
        fits: list[Timing] = []
        try:
            while sum(fit["seconds"] for fit in fits) < TURN:
                fits.append(time_fit(estimator(name, threads is not None), X, y))
        except Exception as error:
            fits = [{"seconds": math.inf, "stop": f"failed: {error}".splitlines()[0]}]
        pipe.send(fits[-1] | {"seconds": statistics.median(fit["seconds"] for fit in fits)})
        wait_for_idle_threads()
        pipe.send("idle")


class Worker:
    """A process that fits for one side. It is replaced only if it overruns the limit or dies."""

    def __init__(self, limit: float, build: str | None = None, threads: int | None = None) -> None:
        self.limit, self.side = limit, (build, threads)
        self.start()

    def start(self) -> None:
        # A fork has scikit-learn imported already, but not astr, so it can choose its build.
        self.pipe, theirs = multiprocessing.Pipe()
        context = multiprocessing.get_context("fork")
        self.process = context.Process(target=serve, args=(theirs, *self.side), daemon=True)
        self.process.start()
        theirs.close()

    def take_turn(self, cell: Cell) -> Timing:
        try:
            self.pipe.send((prepared(cell), cell.estimator))
            self.pipe.recv()
        except (EOFError, ConnectionError):
            raise SystemExit("a worker could not start") from None
        try:
            if self.pipe.poll(self.limit):
                timing: Timing = self.pipe.recv()
                self.pipe.recv()
                return timing
            stop = "over the limit"
        except EOFError:
            stop = "crashed"
        self.process.kill()
        self.process.join()
        self.start()
        return {"seconds": math.inf, "stop": stop}


def is_slower(ours: Timing, other: Timing) -> bool:
    return bool(ours["seconds"] > (1 + SLACK_SHARE) * other["seconds"] + SLACK_SECONDS)


def measure(cell: Cell, workers: dict[str, Worker]) -> dict[str, Timing]:
    """Return each side's result with its median time, from turns that alternate."""
    turns: dict[str, list[Timing]] = {side: [] for side in workers}

    def median(side: str) -> Timing:
        return turns[side][-1] | {"seconds": statistics.median(t["seconds"] for t in turns[side])}

    for turn in range(TURNS_IN_DOUBT):
        in_doubt = turn > 0 and "other" in turns and is_slower(median("astr"), median("other"))
        for side, worker in workers.items():
            spent = sum(timing["seconds"] for timing in turns[side])
            needs_more = in_doubt and side in ("astr", "other") and spent < 10 * ENOUGH
            if needs_more or (turn < TURNS and spent < ENOUGH):
                turns[side].append(worker.take_turn(cell))
    result = {side: median(side) for side in workers}
    if peers := [result.pop(side) for side in workers if side.startswith("peer")]:
        result["peer"] = min(peers, key=lambda timing: timing["seconds"])
    return result


def milliseconds(timing: Timing, limit: float) -> str:
    if timing["stop"] == "over the limit":
        return f"over {1e3 * limit:.0f}"
    return f"{1e3 * timing['seconds']:.1f}" if math.isfinite(timing["seconds"]) else "-"


def ratio(result: dict[str, Timing], side: str) -> float | None:
    """Return a side's time over astr's, if both finished."""
    ours, theirs = result["astr"]["seconds"], result[side]["seconds"]
    return theirs / ours if math.isfinite(ours + theirs) else None


def row(cell: Cell, result: dict[str, Timing], rivals: list[str], limit: float) -> list[str]:
    ours = result["astr"]
    passes = "-" if ours.get("passes") is None else f"{ours['passes']:.0f}"
    texts = [cell.name, milliseconds(ours, limit), ours["stop"], passes]
    for side in rivals:
        times = ratio(result, side)
        texts += [milliseconds(result[side], limit), result[side]["stop"]]
        texts.append("-" if times is None else f"{times:.2f}")
    return [*texts, ", ".join(ours.get("route") or ["-"])]


def summarise(results: dict[Cell, dict[str, Timing]], rivals: list[str], limit: float) -> None:
    timings = [result["astr"] for result in results.values()]
    converged = sum(timing["stop"] == "converged" for timing in timings)
    total = sum(timing["seconds"] for timing in timings if math.isfinite(timing["seconds"]))
    print(f"\nastr converged in {converged} of {len(timings)} cells.", end=" ")
    print(f"The fits that finished took {total:.1f} s.")
    for side in rivals:
        if ratios := [r for result in results.values() if (r := ratio(result, side))]:
            print(
                f"Ratios to the {side}, in the {len(ratios)} cells that both finished: "
                f"geometric mean {statistics.geometric_mean(ratios):.2f}, "
                f"least {min(ratios):.2f}, {sum(r < 1 for r in ratios)} below 1."
            )
    if "other" not in rivals:
        return
    pairs = {cell.name: (result["astr"], result["other"]) for cell, result in results.items()}
    slower = {name: pair for name, pair in pairs.items() if is_slower(*pair)}
    slack = f"{SLACK_SHARE:.0%} + {1e3 * SLACK_SECONDS:.0f} ms"
    print(f"Over {slack} slower than the other build: {len(slower)} cells.")
    for name, (ours, other) in slower.items():
        print(f"- {name}: {milliseconds(ours, limit)} ms, from {milliseconds(other, limit)}")
    for name, (ours, other) in pairs.items():
        if other["stop"] == "converged" != ours["stop"]:
            print(f"Only the other build converged on {name}.")


def save(file: Path, results: dict[Cell, dict[str, Timing]]) -> None:
    def finite(timing: Timing) -> Timing:
        return timing if math.isfinite(timing["seconds"]) else timing | {"seconds": None}

    cells = {
        cell.name: {"aside": cell.is_aside} | {side: finite(one) for side, one in result.items()}
        for cell, result in results.items()
    }
    file.write_text(json.dumps(cells, indent=1))


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", default="", metavar="REGEX", help='the cells whose "set/estimator" has a match')
    add("--tuning-sets", action="store_true", help="leave out the sets that are put aside")
    add("--no-peer", action="store_true", help="leave out scikit-learn")
    add("--limit", type=float, default=30, metavar="SECONDS", help="cut off a fit; 30 by default")
    add("--json", type=Path, metavar="FILE", help="also write the results there, cell by cell")
    add("--against", metavar="PYTHONPATH", help="take turns with the build of astr that is there")
    return parser.parse_args()


def main() -> None:
    arguments = parse()
    cells = [cell for cell in CELLS if re.search(arguments.only, cell.name)]
    cells = [cell for cell in cells if not (arguments.tuning_sets and cell.is_aside)]
    if not cells:
        raise SystemExit("no cell matches")
    try:
        for cell in cells:
            prepared(cell)
    except KeyError as error:
        if error.args != ("ASTR_DATA",):
            raise
        raise SystemExit("set ASTR_DATA to the folder of real data sets") from None

    limit, rivals = arguments.limit, []
    workers = {"astr": Worker(limit)}
    if arguments.against:
        build = os.pathsep.join(map(os.path.abspath, arguments.against.split(os.pathsep)))
        workers["other"] = Worker(limit, build=build)
        rivals.append("other")
    if not arguments.no_peer:
        workers |= {f"peer on {threads}": Worker(limit, threads=threads) for threads in (1, 2)}
        rivals.append("peer")
    header = ["cell", "astr, ms", "stop", "passes"]
    header += [text for side in rivals for text in (f"{side}, ms", "its stop", "ratio")] + ["route"]

    results: dict[Cell, dict[str, Timing]] = {}
    for title, is_aside in [("Sets for tuning", False), ("Sets put aside", True)]:
        if not (group := [cell for cell in cells if cell.is_aside == is_aside]):
            continue
        print(f"\n## {title}\n\n|", " | ".join(header), "|\n|" + " --- |" * len(header))
        for cell in group:
            results[cell] = measure(cell, workers)
            print("|", " | ".join(row(cell, results[cell], rivals, limit)), "|", flush=True)
            if arguments.json:
                save(arguments.json, results)
        summarise({cell: results[cell] for cell in group}, rivals, limit)


if __name__ == "__main__":
    main()
