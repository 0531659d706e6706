"""How astr and its peers are timed: by the same statistic of the same number of runs."""

import math
import multiprocessing
import statistics
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

GAP = 1e-6
RUNS = 3
# From a tolerance to the parameters. Making it converts the data, which is off the clock.
Solver = Callable[[float], Any]
Check = Callable[[Any], bool]


class Timing(NamedTuple):
    # Infinite unless it reached the gap.
    seconds: float
    # "reached", "stopped" for being behind, "missed" at every tolerance, or "crashed".
    end: str = "reached"


def median_time(task: Callable[[], Any]) -> tuple[float, Any]:
    """Return the median time of a task, and its last result."""
    # NumPy's threads keep spinning for a while after a call.
    time.sleep(0.3)
    times = []
    for _ in range(RUNS):
        started = time.perf_counter()
        result = task()
        times.append(time.perf_counter() - started)
    return statistics.median(times), result


def descend(make: Callable[[], Solver], is_close: Check, pipe: Connection) -> None:
    """Tighten the tolerance until the gap is reached, and send the time of such fits."""
    solve = make()
    for tolerance in (10.0**-power for power in range(1, 15)):
        pipe.send("start")
        parameters = solve(tolerance)
        pipe.send("stop")
        if is_close(parameters):
            pipe.send(Timing(median_time(lambda tol=tolerance: solve(tol))[0]))
            return
    pipe.send(Timing(math.inf, "missed"))


def time_peer(make: Callable[[], Solver], is_close: Check, limit: float) -> Timing:
    """Time a peer in a process of its own. A fit that overruns the limit ends it."""
    ours, theirs = multiprocessing.Pipe()
    context = multiprocessing.get_context("fork")
    child = context.Process(target=descend, args=(make, is_close, theirs))
    child.start()
    theirs.close()
    message: Any = None
    try:
        while not isinstance(message, Timing):
            is_on_time = ours.poll(limit if message == "start" else 300 + RUNS * limit)
            message = ours.recv() if is_on_time else Timing(math.inf, "stopped")
    except EOFError:
        message = Timing(math.inf, "crashed")
    child.kill()
    child.join()
    return message


class Race:
    """The fastest of the peers so far. The others are stopped once they are behind it."""

    def __init__(self, ours: float, patience: float) -> None:
        self.ours, self.fastest, self.winner = ours, patience * ours, ""
        self.ends: dict[str, set[str]] = {}

    def run(self, name: str, make: Callable[[], Solver], is_close: Check) -> None:
        # The limit leaves room for a first call's set-up, which the timed ones are spared.
        seconds, end = time_peer(make, is_close, self.fastest + 0.2)
        self.fastest, self.winner = min((self.fastest, self.winner), (seconds, name))
        self.ends.setdefault(name, set()).add(end)

    @property
    def ratio(self) -> float:
        """Infinite if no peer was either fast or slow."""
        has_run = any(ends & {"reached", "stopped"} for ends in self.ends.values())
        return self.fastest / self.ours if has_run else math.inf

    @property
    def crashed(self) -> list[str]:
        return [name for name, ends in self.ends.items() if "crashed" in ends]

    def cells(self) -> list[str]:
        """Return the fastest peer, its time, and the ratio."""
        over = "" if self.winner else "over "
        figures = [f"{over}{1e3 * self.fastest:,.0f}", f"{over}{self.ratio:.1f}"]
        return [self.winner or "-", *(figures if self.ratio < math.inf else "--")]


def print_header(*titles: str) -> None:
    header = [*titles, "fastest peer", "its time", "ratio", "crashed"]
    print("|", " | ".join(header), "|\n|" + " --- |" * len(header))
