"""Draws docs/plots/everyday.svg from the file that `everyday.py --json` writes."""

import json
import sys
from collections import defaultdict
from pathlib import Path

import matplotlib.pyplot as plt

PLOT = Path(__file__).parents[2] / "docs" / "plots" / "everyday.svg"
# By whether a set is put aside, with Okabe and Ito's colours.
KINDS = {False: ("sets for tuning", "#0072b2"), True: ("sets put aside", "#e69f00")}


def main(file: str, limit: str) -> None:
    """`limit` is that of the run. A cell in which scikit-learn overran it counts as that long."""
    by_estimator = defaultdict(list)
    for name, cell in json.loads(Path(file).read_text()).items():
        ours, theirs = (cell[side]["seconds"] for side in ("astr", "peer"))
        ratio = (theirs or float(limit)) / (ours or float(limit))
        estimator = name.split("/")[1].removesuffix("NoIntercept").replace("cL1", "cRegression, L1")
        by_estimator[estimator].append((ratio, name, cell["aside"], theirs is None))
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "", "font.size": 9})
    figure, axes = plt.subplots(figsize=(7.5, 4.6), layout="constrained")
    names = sorted(by_estimator, key=lambda name: min(by_estimator[name]))
    for row, estimator in enumerate(names):
        for ratio, _, is_aside, is_over in by_estimator[estimator]:
            place = row + (0.12 if is_aside else -0.12)
            axes.plot(
                ratio, place, ">" if is_over else "o", color=KINDS[is_aside][1], ms=4, alpha=0.8
            )
    for label, colour in KINDS.values():
        axes.plot([], "o", color=colour, ms=4, label=label)
    axes.plot([], ">", color="grey", ms=4, label="scikit-learn was cut off")
    worst, name, *_ = min(by_estimator[names[0]])
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(
        xscale="log",
        xlabel=f"scikit-learn's time over astr's. The least is {worst:.2f}, in {name}.",
    )
    ticks = [0.5, 1, 2, 5, 10, 20, 50, 100, 200]
    axes.set_xticks(ticks, map(str, ticks))
    axes.set_yticks(range(len(names)), names)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(PLOT, metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    main(*sys.argv[1:])
