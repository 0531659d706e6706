"""Prints the time of astr and of its fastest peer to a true relative gap of 1e-6."""

import argparse
import logging
import warnings
from functools import partial
from typing import Any

import astr
import extras
import sets
from sets import Task
from solvers import PEERS, Peer
from timing import GAP, Race, median_time, print_header


def estimator(task: Task, **settings: Any) -> Any:
    return astr.LogisticRegression(C=task.C, fit_intercept=task.intercept, device="cpu", **settings)


def time_ours(task: Task, best: float) -> tuple[float, float]:
    """Return the time of `fit`, and its passes."""
    seconds, model = median_time(lambda: estimator(task).fit(task.X, task.y))
    gap = task.objective(model.coef_, model.intercept_) / best - 1
    if model.status_ != "converged" or gap > GAP:
        raise SystemExit(f"astr ended {model.status_} at a gap of {gap:.1e}")
    return seconds, model.n_passes_


def run_race(task: Task, peers: list[Peer], patience: float) -> tuple[Race, list[str]]:
    layouts = [task._replace(X=X) for X in sets.layouts(task.X)]
    tight = estimator(task, tol=1e-9).fit(task.X, task.y)
    best = task.objective(tight.coef_, tight.intercept_)
    seconds, passes = min(time_ours(layout, best) for layout in layouts)
    race = Race(seconds, patience)
    for peer in peers:
        # LIBLINEAR has one layout.
        for layout in layouts[:1] if peer.name.startswith("LIBLINEAR") else layouts:
            race.run(
                peer.name,
                partial(peer.make, layout),
                lambda found: task.objective(*found) <= best * (1 + GAP),
            )
    return race, ["yes" if task.intercept else "no", f"{passes:.1f}", f"{1e3 * seconds:,.1f}"]


def row(name: str, task: Task, patience: float) -> list[str]:
    """Race with an intercept, and without one against peers that have none. The closer counts."""
    free, plain = task._replace(intercept=True), task._replace(intercept=False)
    races = [run_race(free, [peer for peer in PEERS if peer.takes(free)], patience)]
    if others := [peer for peer in PEERS if peer.takes(plain) and not peer.takes(free)]:
        races.append(run_race(plain, others, patience))
    race, ours = min(races, key=lambda one: one[0].ratio)
    crashed = [peer for one, _ in races for peer in one.crashed]
    return [name, f"{task.C:g}", *ours, *race.cells(), ", ".join(crashed) or "-"]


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
    if any(name in sets.SETS for name in names):
        print_header("set", "C", "intercept", "passes", "fit")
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
