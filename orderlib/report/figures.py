"""The figure of a forecast's error, and any figure as an element of the page."""

import io
import re

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from orderlib.diagnostics.forecast import Forecast
from orderlib.figures.style import BLUE, GREY, ORANGE, PALE_BLUE, style_axes


def forecast_figure(forecast: Forecast, order: int | None) -> Figure:
    """One state variable's held-out error against k, with the estimated order marked."""
    figure = Figure(figsize=(3.0, 2.1), layout="constrained", facecolor="white")
    axes = figure.subplots()
    error, se = np.array(forecast.error), np.array(forecast.se)
    k = np.arange(1, len(error) + 1)
    axes.fill_between(k, error - 2 * se, error + 2 * se, color=PALE_BLUE, alpha=0.5, linewidth=0)
    axes.plot(k, error, color=BLUE, marker="o", markersize=4)
    if order is not None:
        axes.axvline(order, color=ORANGE, linestyle="--", linewidth=1)
    # At least a tenth of the error is in view, so that a flat curve looks flat.
    low, high = axes.get_ylim()
    margin = max(0.0, 0.1 * error.max() - (high - low)) / 2
    axes.set_ylim(max(0.0, low - margin), high + margin)
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.set_xlabel("k, steps of history", color=GREY, fontsize=9)
    style_axes(axes, len(error))
    return figure


def inline_svg(figure: Figure, prefix: str) -> str:
    """The figure as an element for a page. Its ids start with `prefix` and are the same on every call."""
    text = io.StringIO()
    figure.savefig(text, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    svg = text.getvalue()
    numbers: dict[str, int] = {}

    def renumber(match: re.Match[str]) -> str:
        return f"{match[1]}{prefix}-{numbers.setdefault(match[2], len(numbers))}"

    return re.sub(r'( id="|href="#|url\(#)([^")]+)', renumber, svg[svg.index("<svg") :])
