"""The figures. They use no pyplot state and no mathtext, so any thread may draw them.

No text from a user's files is drawn here: names stay text in the page around a figure.
"""

import io
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from orderlib.diagnostics.firmness import Evidence
from orderlib.report import wording

if TYPE_CHECKING:
    from orderlib.diagnostics.forecast import Forecast
    from orderlib.estimate.result import OrderResult

INK, GREY, FAINT = "#1c2430", "#5d6876", "#dfe3e8"
BLUE, PALE_BLUE, ORANGE = "#1b5fa8", "#a9c6e6", "#b8500c"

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


def order_figure(result: "OrderResult") -> Figure:
    """The Ω curve with τ and k̂, beside Π with its noise level."""
    return curves_figure(result.order, result.pi.tolist(), result.omega.tolist(), Evidence.of(result))


def curves_figure(
    order: int | None,
    pi: Sequence[float],
    omega: Sequence[float],
    evidence: Evidence,
    *,
    simulated: bool = False,
) -> Figure:
    """`order_figure` from saved values."""
    figure = NotebookFigure(figsize=(8.4, 3.7), layout="constrained", facecolor="white")
    left, right = figure.subplots(1, 2, gridspec_kw={"wspace": 0.08})
    _draw_omega(left, order, omega, evidence)
    _draw_pi(right, order, pi, evidence)
    for axes in (left, right):
        _style(axes, len(omega))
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
    if simulated:
        right.set_title("simulated data", loc="right", fontsize=10, color=ORANGE)
    return figure


def forecast_figure(forecast: "Forecast", order: int | None) -> Figure:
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
    _style(axes, len(error))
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


def _draw_omega(axes: Axes, order: int | None, omega: Sequence[float], evidence: Evidence) -> None:
    k = np.arange(1, len(omega) + 1)
    splits = np.array(evidence.split_omega)
    axes.set_ylim(-0.08, min(HIGHEST_OMEGA, 1.08 * max(1.0, max(omega), splits.max())))
    axes.plot(k, omega, color=BLUE, marker="o", linewidth=2, zorder=3, label="Ω(k)")
    for at, value in enumerate(omega, start=1):
        if value > HIGHEST_OMEGA:
            box = {"facecolor": "white", "linewidth": 0, "pad": 1.5}
            axes.text(
                at,
                HIGHEST_OMEGA,
                f"↑ {wording.figure(value, 2)}",
                color=BLUE,
                ha="center",
                va="top",
                bbox=box,
            )
    if len(splits) > 1:
        lines = axes.plot(k, splits.T, color=PALE_BLUE, linewidth=5, alpha=0.45, zorder=2)
        lines[0].set_label(f"each of {len(splits)} splits")
    tau = evidence.tau
    axes.axhline(tau, color=GREY, linestyle="--", linewidth=1, label=f"threshold τ = {tau:g}")
    if order is None:
        title = f"Order not reached by k = {len(omega)}"
    else:
        title = f"Order {order}"
        label = f"estimated order, {order}"
        axes.plot(order, omega[order - 1], "o", mec=ORANGE, mfc="none", mew=2, ms=14, zorder=4, label=label)
    axes.set_ylabel("Ω(k), ratio of memory left", color=GREY)
    axes.set_title(title, loc="left", color=INK, fontweight="bold", fontsize=11)


def _draw_pi(axes: Axes, order: int | None, pi: Sequence[float], evidence: Evidence) -> None:
    k = np.arange(1, len(pi) + 1)
    strength, noise = np.array(evidence.strength), np.array(evidence.noise)
    positive = [value for value in (*strength, *noise) if value > 0] or [1.0]
    floor = 10.0 ** np.floor(np.log10(max(min(positive) / 2, max(positive) / 10**DECADES)))
    strength, level = np.maximum(strength, floor), np.maximum(noise, floor)
    axes.set_yscale("log")
    axes.set_ylim(floor, max(3 * max(positive), 10 * floor))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: wording.figure(value, 1)))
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


def _style(axes: Axes, max_order: int) -> None:
    axes.set_facecolor("white")
    axes.set_xlim(0.5, max_order + 0.5)
    axes.set_xticks(range(1, max_order + 1, 1 + (max_order - 1) // 12))
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(colors=GREY, labelsize=9)
