"""Draws the JSON files that `scripts/bench pipeline --plots FOLDER` saved, as SVG there."""

import json
import math
import sys
from pathlib import Path

import matplotlib  # type: ignore[import]
from matplotlib.figure import Figure  # type: ignore[import]

# For each panel, its cases with their colours (Okabe and Ito) and line styles.
PANELS = {
    "A packet": {
        "established": ("#0072b2", "o-"),
        "established-ipv6": ("#56b4e9", "s-"),
        "outbound-udp": ("#009e73", "^-"),
        "unsolicited": ("#cc79a7", "D-"),
        "rte_hash-lookup": ("#d55e00", "*--"),
        "empty-pipeline": ("#777777", "x--"),
    },
    "A new flow": {
        "new-flow": ("#0072b2", "o-"),
        "new-flow-10000-rules": ("#56b4e9", "s-"),
        "churn": ("#009e73", "^-"),
        "rte_hash-insert": ("#d55e00", "*--"),
    },
}


def read_times(folder: Path) -> dict[int, dict[str, float]]:
    """Nanoseconds, by flow count and case."""
    reports = [json.loads(file.read_text()) for file in folder.glob("flows-*.json")]
    return {report["flows"]: {row["case"]: row["ns"] for row in report["rows"]}
            for report in reports}


def main(folder: Path) -> None:
    times = read_times(folder)
    counts = sorted(times)
    labels = [f"{count >> 20}M" if count >= 1 << 20 else f"{count >> 10}K" for count in counts]
    figure = Figure(figsize=(10, 3.8))
    for axes, (title, cases) in zip(figure.subplots(1, len(PANELS)), PANELS.items()):
        for case, (colour, style) in cases.items():
            points = [times[count].get(case, math.nan) for count in counts]
            axes.plot(labels, points, style, color=colour, label=case)
        axes.set(title=title, xlabel="flows", ylabel="nanoseconds (lower is better)",
                 ylim=(0, None))
        axes.grid(alpha=0.3)
        axes.legend(frameon=False, fontsize="small")
    figure.tight_layout()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "pipeline"}):
        figure.savefig(folder / "pipeline.svg", metadata={"Date": None})


if __name__ == "__main__":
    main(Path(sys.argv[1]))
