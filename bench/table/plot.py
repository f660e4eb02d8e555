"""Draws the JSON files that `scripts/bench table --plots FOLDER` saved, as SVG in that folder."""

import json
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

import matplotlib  # type: ignore[import]
from matplotlib.figure import Figure  # type: ignore[import]

Row = dict[str, Any]

# Colours that the colour-blind can tell apart (Okabe and Ito), each with its own marker.
STYLES = {
    "cuckoo++-timers": ("#0072b2", "o"),
    "cuckoo++": ("#56b4e9", "s"),
    "horton": ("#009e73", "^"),
    "optimistic": ("#e69f00", "v"),
    "pessimistic": ("#cc79a7", "D"),
    "abseil": ("#777777", "x"),
    "rte_hash": ("#d55e00", "*"),
    "paper-filter": ("#d55e00", "s"),
}


def select(rows: list[Row], **wanted: Any) -> list[Row]:
    return [row for row in rows if all(row[name] == value for name, value in wanted.items())]


def distinct(rows: list[Row], name: str) -> list[Any]:
    return sorted({row[name] for row in rows})


def slots(capacity: int) -> str:
    return f"{capacity >> 20}M slots" if capacity >= 1 << 20 else f"{capacity >> 10}K slots"


def draw_tables(axes: Any, rows: list[Row], x: str, y: str) -> None:
    """One line for each table, with the two that matter most drawn bolder and on top."""
    for table, (colour, marker) in STYLES.items():
        if points := select(rows, table=table):
            bold = table in ("cuckoo++-timers", "rte_hash")
            axes.plot([row[x] for row in points], [row[y] for row in points], label=table,
                      color=colour, marker=marker, markersize=5 if bold else 3.5,
                      linewidth=2 if bold else 1, zorder=3 if bold else 2)


def add_legend(figure: Any, height: float) -> None:
    """Puts the first panel's legend in a strip of this relative height above all panels."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="upper center", ncol=len(labels), frameon=False)
    figure.tight_layout(rect=(0, 0, 1, 1 - height))


def lookups(results: dict[str, list[Row]]) -> Any:
    rows = select(results["rows"], op="lookup", cores=1)
    capacities, loads = distinct(rows, "capacity"), distinct(rows, "load")
    figure = Figure(figsize=(10, 2.8 * len(capacities)))
    grid = figure.subplots(len(capacities), len(loads), sharey="row", squeeze=False)
    for capacity, panels in zip(capacities, grid):
        for load, axes in zip(loads, panels):
            draw_tables(axes, select(rows, capacity=capacity, load=load), "miss_rate", "mops")
            axes.set(title=f"{slots(capacity)}, load {load}", xticks=distinct(rows, "miss_rate"))
        panels[0].set(ylabel="million lookups a second", ylim=(0, None))
    for axes in grid[-1]:
        axes.set(xlabel="miss rate")
    add_legend(figure, 0.035)
    return figure


def inserts(results: dict[str, list[Row]]) -> Any:
    rows = select(results["rows"], op="insert", cores=1)
    capacities = distinct(rows, "capacity")
    figure = Figure(figsize=(10, 3.2))
    for capacity, axes in zip(capacities, figure.subplots(1, len(capacities), squeeze=False)[0]):
        draw_tables(axes, select(rows, capacity=capacity), "load", "mops")
        axes.set(title=slots(capacity), xlabel="filled from empty to load", ylim=(0, None),
                 xticks=distinct(rows, "load"))
    figure.axes[0].set(ylabel="million inserts a second")
    add_legend(figure, 0.09)
    return figure


def placement(results: dict[str, list[Row]]) -> Any:
    figure = Figure(figsize=(10, 3.4))
    shares, counters = figure.subplots(1, 2)
    for ways in distinct(results["secondary"], "slots"):
        rows = select(results["secondary"], slots=ways)
        shares.plot([row["load"] for row in rows], [row["share"] for row in rows],
                    label=f"{ways} slots a bucket")
    shares.plot([0.7, 0.95], [0.06, 0.16], "k+", markersize=9, label="the paper, 8 slots")
    shares.set(title="Entries in their secondary bucket", xlabel="load, up to the first refusal",
               ylabel="share of entries", xlim=(0, 1), ylim=(0, None))
    values = [name for name in results["moved"][0] if name != "load"]
    for place, row in enumerate(results["moved"]):
        counters.bar([i + (place - 1) * 0.27 for i in range(len(values))],
                     [row[value] for value in values], 0.27, label=f"load {row['load']}")
    counters.set_xticks(range(len(values)), values)
    counters.set(title="Moved counters", xlabel="value", ylabel="share of buckets")
    shares.legend()
    counters.legend()
    figure.tight_layout()
    return figure


def churn(results: dict[str, list[Row]]) -> Any:
    figure = Figure(figsize=(6, 3.2))
    axes = figure.subplots()
    draw_tables(axes, results["churn_history"], "turnovers", "false_positives")
    axes.set(title="Misses that read a second bucket", ylabel="share of misses", ylim=(0, None),
             xlabel="entries expired, in multiples of the capacity")
    axes.legend()
    figure.tight_layout()
    return figure


def main(folder: Path) -> None:
    results: dict[str, list[Row]] = defaultdict(list)
    for path in sorted(folder.glob("*.json")):
        for section, rows in json.loads(path.read_text()).items():
            results[section] += rows
    matplotlib.rcParams.update({
        "svg.fonttype": "none", "svg.hashsalt": "table", "font.size": 9,
        "font.family": ["DejaVu Sans", "sans-serif"],
        "axes.grid": True, "axes.axisbelow": True, "grid.color": "#e6e6e6",
        "axes.spines.top": False, "axes.spines.right": False,
    })
    for draw in (lookups, inserts, placement, churn):
        path = folder / f"table-{draw.__name__}.svg"
        draw(results).savefig(path, metadata={"Date": None, "Creator": None})
        print(path)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
