"""Draws the wire.json that `scripts/bench wire --plots FOLDER` saved, as wire.svg there."""

import json
import math
import sys
from pathlib import Path

import matplotlib  # type: ignore[import]
from matplotlib.figure import Figure  # type: ignore[import]

PANELS = {
    "mpps": ("Rate without loss", "millions of packets a second"),
    "us_p50": ("Median latency", "microseconds"),
    "us_p999": ("Latency at 99.9%", "microseconds"),
}
COLOURS = ["#777777", "#0072b2", "#e69f00", "#009e73", "#cc79a7"]  # Okabe and Ito


def main(folder: Path) -> None:
    rows = json.loads((folder / "wire.json").read_text())["rows"]
    cases = list(dict.fromkeys(row["case"] for row in rows))
    programs = list(dict.fromkeys(row["program"] for row in rows))
    height = 0.8 / len(programs)
    figure = Figure(figsize=(10, 4.2))
    panels = figure.subplots(1, len(PANELS), sharey=True, width_ratios=[2, 1, 1])
    for axes, (column, (title, unit)) in zip(panels, PANELS.items()):
        for row in rows:
            turn = programs.index(row["program"])
            place = cases.index(row["case"]) - 0.4 + (turn + 0.5) * height
            axes.barh(place, row.get(column, math.nan), height, color=COLOURS[turn % len(COLOURS)],
                      label=row["program"].replace("$", r"\$"))
            if column == "mpps" and turn != 0:
                note = "lost packets" if row["lossy_rounds"] else f"{row['share']:.2f} of testpmd"
                axes.text(row.get(column, 0), place, f" {note}", va="center", fontsize="x-small")
        axes.set(title=title, xlabel=unit)
        axes.margins(x=0.15)
        axes.grid(axis="x", alpha=0.3)
    panels[0].set(yticks=range(len(cases)), yticklabels=cases, ylim=(len(cases) - 0.5, -0.5))
    bars, labels = panels[0].get_legend_handles_labels()
    figure.legend(bars[:len(programs)], labels[:len(programs)], loc="lower center",
                  ncols=len(programs), frameon=False)
    figure.tight_layout(rect=(0, 0.06, 1, 1))
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "wire"}):
        figure.savefig(folder / "wire.svg", metadata={"Date": None})


if __name__ == "__main__":
    main(Path(sys.argv[1]))
