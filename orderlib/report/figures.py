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

from orderlib.report import wording
from orderlib.report.evidence import Evidence

if TYPE_CHECKING:
    from orderlib.estimate.result import OrderResult
    from orderlib.report.forecast import Forecast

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
    figure = NotebookFigure(figsize=(9.2, 3.9), layout="constrained", facecolor="white")
    left, right = figure.subplots(1, 2, gridspec_kw={"wspace": 0.08})
    _draw_omega(left, order, omega, evidence)
    _draw_pi(right, pi, evidence)
    for axes in (left, right):
        _style(axes, len(omega))
        axes.set_xlabel("k, steps of history", color=GREY)
        axes.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, -0.19),
            ncols=2,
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
    axes.yaxis.set_major_locator(MaxNLocator(4))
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
    for at, value in zip(k, omega, strict=True):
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
        lines = axes.plot(k, splits.T, color=PALE_BLUE, marker=".", linewidth=1, zorder=2)
        lines[0].set_label(f"each of {len(splits)} splits")
    tau = evidence.tau
    axes.axhline(tau, color=GREY, linestyle="--", linewidth=1, label=f"threshold τ = {tau:g}")
    if order is None:
        title = f"Order not reached by k = {len(omega)}"
    else:
        title = f"Order {order}"
        ring = {"marker": "o", "markersize": 14, "fillstyle": "none", "markeredgewidth": 2, "linestyle": ""}
        axes.plot(order, omega[order - 1], color=ORANGE, zorder=4, label=f"estimated order, {order}", **ring)
    axes.set_ylabel("Ω(k), ratio of memory left", color=GREY)
    axes.set_title(title, loc="left", color=INK, fontweight="bold", fontsize=11)


def _draw_pi(axes: Axes, pi: Sequence[float], evidence: Evidence) -> None:
    k = np.arange(1, len(pi) + 1)
    strength, noise = np.array(evidence.strength), np.array(evidence.noise)
    top = max(strength.max(), noise.max(), max(pi)) or 1.0
    positive = np.array([value for value in (*strength, *noise, *pi) if value > 0] or [top])
    floor = 10.0 ** np.floor(np.log10(max(positive.min() / 2, top / 10**DECADES)))
    above = np.array(pi) > 0
    height = np.maximum(strength, floor)
    axes.set_yscale("log")
    axes.set_ylim(floor, max(top * 3, floor * 10))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_locator(NullLocator())
    if above.any():
        label = "above noise" if noise.any() else "Π(k)"
        axes.plot(k[above], height[above], "o", color=BLUE, markersize=8, clip_on=False, label=label)
    if not above.all():
        hollow = {"color": GREY, "markerfacecolor": "white", "markersize": 8, "clip_on": False}
        axes.plot(k[~above], height[~above], "o", label="within noise: Π = 0", **hollow)
    if noise.any():
        edges = np.arange(len(pi) + 1) + 0.5
        axes.stairs(
            np.maximum(noise, floor), edges, baseline=floor, fill=True, color=FAINT, label="noise level"
        )
    axes.set_ylabel("memory past k steps (log scale)", color=GREY)
    axes.set_title("Π and its noise level" if noise.any() else "Π", loc="left", color=INK, fontsize=11)


def _style(axes: Axes, max_order: int) -> None:
    axes.set_facecolor("white")
    axes.set_xlim(0.5, max_order + 0.5)
    axes.set_xticks(range(1, max_order + 1, 1 + (max_order - 1) // 12))
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(colors=GREY, labelsize=9)
