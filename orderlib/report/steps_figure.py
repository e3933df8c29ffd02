"""The figure that compares lengths of step."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from orderlib.figures.style import BLUE, GREY, INK, ORANGE, PALE_BLUE
from orderlib.record.step_rows import StepRow


def steps_figure(rows: Sequence[StepRow], tolerance: float, simulated: bool = False) -> Figure:
    """The share left out against hours of history, beside each step's memory in hours."""
    figure = Figure(figsize=(9.0, 3.9), layout="constrained", facecolor="white")
    left, right = figure.subplots(1, 2, gridspec_kw={"wspace": 0.08})
    _draw_shares(left, rows, tolerance)
    _draw_memory(right, rows)
    for axes in (left, right):
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_color(GREY)
        axes.tick_params(colors=GREY, labelsize=9)
    if simulated:
        figure.suptitle("Simulated data", color=ORANGE, fontsize=10)
    return figure


def _draw_shares(axes: Axes, rows: Sequence[StepRow], tolerance: float) -> None:
    for row, colour in zip(rows, colormaps["viridis"](np.linspace(0, 0.75, len(rows))), strict=True):
        if row.curve:
            hours = row.step_hours * np.arange(1, len(row.curve) + 1)
            axes.plot(hours, 100 * np.array(row.curve), "o-", markersize=4, color=colour, label=row.step)
    axes.axhline(100 * tolerance, color=ORANGE, linestyle="--", linewidth=1, label="tolerance")
    axes.set_xscale("log")
    axes.xaxis.set_major_locator(LogLocator(base=2))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter(FuncFormatter(lambda hours, _: f"{hours:g}"))
    axes.set_title("What older steps would add", loc="left", color=INK, fontsize=11)
    axes.set_xlabel("hours of history", color=GREY)
    axes.set_ylabel("largest share left out, %", color=GREY)
    axes.legend(frameon=False, fontsize=9)


def _draw_memory(axes: Axes, rows: Sequence[StepRow]) -> None:
    for offset, label, colour, lacking, orders in (
        (-0.19, "sufficient order", BLUE, "none", [row.sufficient_order for row in rows]),
        (0.19, "order", PALE_BLUE, "not reached", [row.order for row in rows]),
    ):
        hours = [(k or 0) * row.step_hours for k, row in zip(orders, rows, strict=True)]
        words = [
            f"{k} × {row.step}" if k else "not estimated" if row.refusal else lacking
            for k, row in zip(orders, rows, strict=True)
        ]
        bars = axes.barh(np.arange(len(rows)) + offset, hours, 0.36, color=colour, label=label)
        axes.bar_label(bars, words, padding=3, color=GREY, fontsize=9)
    axes.set_yticks(range(len(rows)), [row.step for row in rows])
    axes.set_ylim(len(rows) - 0.5, -0.9)
    axes.set_xlim(0, 1.25 * max(axes.get_xlim()[1], rows[0].step_hours))
    axes.set_title("Memory at each step", loc="left", color=INK, fontsize=11)
    axes.set_xlabel("hours", color=GREY)
    axes.legend(frameon=False, fontsize=9, ncols=2, loc="upper right")
