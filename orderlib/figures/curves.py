"""The figure of the share left out, Ω and Π. Without pyplot or mathtext, any thread may draw it."""

import io
import re

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator

from orderlib import phrases
from orderlib.figures.left_out import draw_left_out
from orderlib.figures.numbers import Curves
from orderlib.figures.style import BLUE, FAINT, GREY, INK, ORANGE, PALE_BLUE, style_axes

#: The logarithmic axis of Π reaches this far below the strongest memory, at most.
DECADES = 4
#: The axis of Ω ends here. Only its dips matter, and a tall peak would flatten them.
HIGHEST_OMEGA = 1.6


class NotebookFigure(Figure):
    """A figure that a notebook shows even where pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()


def curves_figure(curves: Curves, *, simulated: bool = False) -> Figure:
    """From the left: the share left out, Ω with τ and k̂, and Π with its noise level. Ω is `axes[0]`."""
    first = int(curves.left_out.measured > 0)
    figure = _blank(4.2 * (2 + first), 3.9)
    grid = figure.add_gridspec(1, 2 + first, wspace=0.06)
    _draw_omega(figure.add_subplot(grid[first]), curves)
    _draw_pi(right := figure.add_subplot(grid[first + 1]), curves)
    if first:
        draw_left_out(figure.add_subplot(grid[0]), curves.left_out, named=True)
    _finish(figure.axes, len(curves.omega), right if simulated else None)
    return figure


def page_figures(curves: Curves, *, simulated: bool = False) -> list[Figure]:
    """The first two panels, each a figure of its own, so that a narrow page can stack them.

    The page writes the variables' names as text of its own.
    """
    figures = [_blank(4.6, 3.2), _blank(4.6, 3.2)]
    left, right = (figure.add_subplot() for figure in figures)
    if curves.left_out.measured:
        draw_left_out(left, curves.left_out, named=False)
        _draw_omega(right, curves)
    else:
        _draw_omega(left, curves)
        _draw_pi(right, curves)
    _finish([left, right], len(curves.omega), right if simulated else None)
    return figures


def _blank(width: float, height: float) -> Figure:
    return NotebookFigure(figsize=(width, height), layout="constrained", facecolor="white")


def _finish(panels: list[Axes], max_order: int, marked_simulated: Axes | None) -> None:
    for axes in panels:
        style_axes(axes, max_order)
        axes.set_xlabel("k, steps of history", color=GREY)
        axes.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, -0.19),
            ncols=2,
            columnspacing=1,
            frameon=False,
            fontsize=9,
            labelcolor=INK,
        )
    if marked_simulated:
        marked_simulated.set_title("simulated data", loc="right", fontsize=10, color=ORANGE)


def _draw_omega(axes: Axes, curves: Curves) -> None:
    order, omega = curves.order, curves.omega
    k = np.arange(1, len(omega) + 1)
    splits = np.array(curves.split_omega)
    axes.set_ylim(-0.08, min(HIGHEST_OMEGA, 1.08 * max(1.0, max(omega), splits.max())))
    axes.plot(k, omega, color=BLUE, marker="o", linewidth=2, zorder=3, label="Ω(k)")
    for at, value in enumerate(omega, start=1):
        if value > HIGHEST_OMEGA:
            box = {"facecolor": "white", "linewidth": 0, "pad": 1.5}
            axes.text(
                at,
                HIGHEST_OMEGA,
                f"↑ {phrases.figure(value, 2)}",
                color=BLUE,
                ha="center",
                va="top",
                bbox=box,
            )
    if len(splits) > 1:
        lines = axes.plot(k, splits.T, color=PALE_BLUE, linewidth=5, alpha=0.45, zorder=2)
        lines[0].set_label(f"each of {len(splits)} splits")
    tau = curves.tau
    axes.axhline(tau, color=GREY, linestyle="--", linewidth=1, label=f"threshold τ = {tau:g}")
    if order is None:
        title = f"Order not reached by k = {len(omega)}"
    else:
        title = f"Order {order}" if curves.exact else f"Estimated order {order}"
        label = f"estimated order, {order}"
        axes.plot(order, omega[order - 1], "o", mec=ORANGE, mfc="none", mew=2, ms=14, zorder=4, label=label)
    axes.set_ylabel("Ω(k), ratio of memory left", color=GREY)
    axes.set_title(title, loc="left", color=INK, fontweight="bold", fontsize=11)


def _draw_pi(axes: Axes, curves: Curves) -> None:
    order, pi = curves.order, curves.pi
    k = np.arange(1, len(pi) + 1)
    strength, noise = np.array(curves.strength), np.array(curves.noise)
    positive = [value for value in (*strength, *noise) if value > 0] or [1.0]
    floor = 10.0 ** np.floor(np.log10(max(min(positive) / 2, max(positive) / 10**DECADES)))
    strength, level = np.maximum(strength, floor), np.maximum(noise, floor)
    axes.set_yscale("log")
    axes.set_ylim(floor, max(3 * max(positive), 10 * floor))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: phrases.figure(value, 1)))
    axes.yaxis.set_minor_locator(NullLocator())

    detected = np.array(pi) > 0
    passed_over = (k >= (order or np.inf)) & noise.any()
    for rows, label, edge, face in (
        (detected & ~passed_over, "memory" if noise.any() else "Π(k)", BLUE, BLUE),
        (detected & passed_over, "small but detectable", BLUE, PALE_BLUE),
        (~detected, "none detectable: Π = 0", GREY, "white"),
    ):
        if rows.any():
            axes.plot(k[rows], strength[rows], "o", mec=edge, mfc=face, ms=8, clip_on=False, label=label)
    if noise.any():
        axes.vlines(k[detected], level[detected], strength[detected], color=BLUE, linewidth=2, zorder=1.5)
        edges = np.arange(len(pi) + 1) + 0.5
        axes.stairs(level, edges, baseline=floor, fill=True, color=FAINT, label="noise level")
    axes.set_ylabel("memory past k steps (log scale)", color=GREY)
    axes.set_title("Π, above its noise level" if noise.any() else "Π", loc="left", color=INK, fontsize=11)


def inline_svg(figure: Figure, prefix: str) -> str:
    """The figure as an element for a page. Its ids start with `prefix` and are the same on every call."""
    text = io.StringIO()
    figure.savefig(text, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    svg = text.getvalue()
    numbers: dict[str, int] = {}

    def renumber(match: re.Match[str]) -> str:
        return f"{match[1]}{prefix}-{numbers.setdefault(match[2], len(numbers))}"

    return re.sub(r'( id="|href="#|url\(#)([^")]+)', renumber, svg[svg.index("<svg") :])
