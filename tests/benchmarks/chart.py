"""`python -m tests.benchmarks.chart FIGURES.json`: draws the throughput table for docs/performance.md."""

import json
import sys
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

CHART = Path(__file__).parents[2] / "docs" / "images" / "throughput.svg"


def draw(contenders):
    rates = dict(sorted(((name, c["events_per_s"] / 1000) for name, c in contenders.items()), key=lambda pair: pair[1]))
    colours = ["#3b63e6" if "sketchd" in name else "#d0d4dc" if "bare" in name else "#8a93a3" for name in rates]
    figure = Figure(figsize=(7, 0.36 * len(rates) + 0.8), layout="constrained")
    axes = figure.subplots()
    axes.bar_label(axes.barh(list(rates), list(rates.values()), color=colours), fmt="{:,.0f}", padding=4)
    axes.set_xlabel("thousand events per second; the bare loops compute nothing")
    axes.spines[["top", "right"]].set_visible(False)
    axes.margins(x=0.08)
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "sketchd"}):
        figure.savefig(CHART, metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    draw(json.loads(Path(sys.argv[1]).read_text())["throughput"])
