"""The share of a forecast error that each k leaves out, for the variables that lose most."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties, findfont
from matplotlib.ft2font import FT2Font
from matplotlib.ticker import FuncFormatter

from orderlib.figures.numbers import LeftOut
from orderlib.figures.style import BLUE, GREY, INK, ORANGE
from orderlib.phrases import counted, printable

#: The colour, marker and written sign of each variable that is drawn.
PENS = ((BLUE, "o", "●"), ("#1a8060", "s", "■"), ("#8a4fa8", "^", "▲"), ("#8a7310", "D", "◆"))
_TICKS = (0.01, 0.05, 0.1, 0.2, 0.4, 0.6, 1.0, 0.02, 0.005)


def draw_left_out(axes: Axes, left_out: LeftOut, *, named: bool) -> None:
    """Plot the shares against k. Unless `named`, the page around the figure names the variables."""
    ranked, enough, tolerance = left_out.ranked(), left_out.sufficient_order, left_out.tolerance
    drawn = ranked[: len(PENS)]
    k = np.arange(1, left_out.shares.shape[1] + 1)
    for place, (j, (colour, marker, _)) in enumerate(zip(drawn, PENS, strict=False)):
        share, low, high = left_out.shares[:, :, j]
        at = k + 0.09 * (place - (len(drawn) - 1) / 2)
        label = _label(left_out.states[j], j) if named else None
        axes.vlines(at, low, high, color=colour, linewidth=3, alpha=0.3)
        axes.plot(
            at, share, color=colour, marker=marker, ms=5, clip_on=False, zorder=5 - place / 4, label=label
        )
    axes.axhline(
        tolerance, color=GREY, linestyle="--", linewidth=1, label=f"tolerance, {_percent(tolerance)}"
    )
    if enough:
        axes.axvspan(enough - 0.3, enough + 0.3, color=ORANGE, alpha=0.12, linewidth=0, label="steps to use")
        title = f"Use {counted(enough, 'step')}"
    else:
        title = f"Not enough by k = {left_out.measured}"

    # A root scale keeps the tolerance in view beside shares thirty times as large.
    top = min(1.0, 1.1 * max(float(np.nanmax(left_out.shares[:, :, drawn])), 2.5 * tolerance, 0.02))
    axes.set_yscale(
        "function", functions=(lambda y: np.sign(y) * np.sqrt(np.abs(y)), lambda y: y * np.abs(y))
    )
    ticks = [0.0]
    for tick in (tolerance, *_TICKS):
        if tick <= top and all(abs(tick**0.5 - other**0.5) > 0.08 * top**0.5 for other in ticks):
            ticks.append(tick)
    axes.set_yticks(sorted(ticks))
    axes.set_ylim(0, top)
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: _percent(value)))
    axes.set_ylabel("forecast error left out", color=GREY)
    if len(ranked) > len(drawn):
        title += f" (worst {len(drawn)} of {len(ranked)})"
    axes.set_title(title, loc="left", color=INK, fontweight="bold", fontsize=11)


def _percent(share: float) -> str:
    return f"{100 * share:g}%"


def _label(name: str, column: int) -> str:
    """The name as plain text, or the state's number where the font lacks its letters."""
    text, font = printable(name, 22), FT2Font(findfont(FontProperties()))
    if not all(font.get_char_index(ord(letter)) for letter in text):
        return f"state {column + 1}"
    # Dollars would start mathtext, and a leading underscore would hide the label.
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")
