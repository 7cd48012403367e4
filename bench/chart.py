"""Draw the speed ratios saved by `python -m bench --json FILE`."""

import argparse
import json
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

# From the Okabe-Ito palette, which survives colour blindness.
COLOURS = {
    "R": "#0072B2",
    "rustima": "#D55E00",
    "drvarma": "#009E73",
    "statsforecast": "#CC79A7",
    "statsmodels": "#555555",
}


def label(ratio):
    return f"{ratio:,.0f}×" if ratio >= 10 else f"{ratio:.1f}×"


def draw(results):
    groups = {
        workload: {
            peer: rows[peer] for peer in COLOURS if "ratio" in rows.get(peer, {})
        }
        for workload, rows in results["workloads"].items()
    }
    groups = {workload: rows for workload, rows in groups.items() if rows}
    if not groups:
        raise SystemExit("No peer was timed in this run, so there is no ratio to draw.")
    height = sum(len(rows) + 0.6 for rows in groups.values())
    figure = Figure(figsize=(8, 1.5 + 0.21 * height), layout="constrained")
    axes = figure.subplots()
    top, ticks, ratios = 0.0, [], [1.0]
    for i, (workload, rows) in enumerate(groups.items()):
        if i % 2 == 0:
            axes.axhspan(top - 0.8, top + len(rows) - 0.2, color="0.955", zorder=0)
        edge, middle = axes.get_yaxis_transform(), top + (len(rows) - 1) / 2
        axes.text(
            -0.18,
            middle,
            workload,
            transform=edge,
            ha="right",
            va="center",
            weight="bold",
        )
        for y, (peer, row) in enumerate(rows.items()):
            pair = row["ratio"], row["ratio_one_start"]
            _dumbbell(axes, top + y, pair, COLOURS[peer])
            ticks.append((top + y, peer))
            ratios += pair
        top += len(rows) + 0.6

    axes.set(
        xscale="log", xlim=(min(ratios) / 1.5, max(ratios) * 3), ylim=(top - 0.8, -0.8)
    )
    axes.axvline(1, color="0.2", linewidth=0.8)
    axes.xaxis.set_major_formatter("{x:,g}×")
    axes.set_yticks(*zip(*ticks, strict=True))
    axes.tick_params(which="both", length=0)
    axes.grid(axis="x", color="0.85", linewidth=0.6)
    axes.spines[:].set_visible(False)
    axes.set_title(
        "How many times as fast jaxvarma fits a series", loc="left", weight="bold"
    )
    facts = results["machine"]
    where = (
        f"one core of {facts['cpu']}"
        if facts["device"].startswith("cpu")
        else f"{facts['device']} against one core"
    )
    axes.set_xlabel(f"JAX {facts['jax']}, float64, compiled, {where}", color="0.4")
    keys = [
        Line2D([], [], marker="o", ls="", color="0.2", mfc=fill, label=name)
        for name, fill in [("default starts", "0.2"), ("starts=1", "white")]
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=2, frameon=False)
    return figure


def _dumbbell(axes, y, pair, colour):
    axes.plot(pair, [y, y], color=colour, linewidth=1.2)
    for ratio, fill, side in zip(pair, [colour, "white"], [-1, 1], strict=True):
        side = side if pair[0] <= pair[1] else -side
        axes.plot(ratio, y, "o", color=colour, markerfacecolor=fill, markersize=6)
        axes.annotate(
            label(ratio),
            (ratio, y),
            xytext=(6 * side, 0),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="center_baseline",
            color=colour,
            fontsize=8,
        )


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.chart", description=__doc__)
    parser.add_argument("results", type=Path)
    parser.add_argument("chart", type=Path, help="an .svg or .png file")
    options = parser.parse_args()
    with matplotlib.rc_context({"font.size": 9, "svg.hashsalt": "jaxvarma"}):
        figure = draw(json.loads(options.results.read_text()))
        figure.savefig(options.chart, dpi=150, metadata={"Date": None})


if __name__ == "__main__":
    main()
