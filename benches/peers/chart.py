"""Draws docs/plots/lead.svg from the tables in docs/benchmarks.md."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).parents[2] / "docs"
# The headings of the tables, with Okabe and Ito's colours.
GROUPS = {
    "Tall and narrow": "#0072b2",
    "Wide, sparse and many classes": "#009e73",
    "Regression and L1": "#e69f00",
    "Networks": "#cc79a7",
}


def ratios(heading: str) -> list[tuple[str, str]]:
    """Return the name and the ratio in each row of the first table under a heading."""
    section = (DOCS / "benchmarks.md").read_text().split(f"# {heading}\n")[1]
    table = re.findall(r"(?:^\|.*\n)+", section, re.M)[0].splitlines()
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table)
    return [(row[0], row[header.index("ratio")]) for row in rows]


def main() -> None:
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "", "font.size": 9})
    figure, axes = plt.subplots(figsize=(7.5, 7), layout="constrained")
    for heading, colour in GROUPS.items():
        names, cells = zip(*ratios(heading), strict=True)
        leads = [float(cell.removeprefix("over ")) - 1 for cell in cells]
        bars = axes.barh(names, leads, left=1, color=colour, label=heading)
        axes.bar_label(bars, cells, padding=3)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlabel="The fastest peer's time over astr's, on two cores")
    ticks = [0.5, 1, 2, 5, 10, 20, 50]
    axes.set_xticks(ticks, map(str, ticks))
    axes.margins(y=0.01)
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=len(GROUPS), frameon=False)
    figure.savefig(DOCS / "plots/lead.svg", metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    main()
