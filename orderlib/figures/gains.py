"""The figure of each treatment rule's gain over the observed practice."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from orderlib.figures.style import BLUE, GREY, ORANGE


def gains_figure(
    labels: Sequence[str], gains: Sequence[tuple[float, float, float]], steps: int | None
) -> Figure:
    """`gains` holds each rule's estimate and the two ends of its interval."""
    figure = Figure(figsize=(6.0, 2.6), layout="constrained", facecolor="white")
    axes = figure.subplots()
    for place, (gain, low, high) in enumerate(gains):
        colour = ORANGE if place + 1 == steps else BLUE
        axes.errorbar(place, gain, np.array([[gain - low], [high - gain]]), fmt="o", color=colour, capsize=3)
    axes.axhline(0, color=GREY, linewidth=1, linestyle="--")
    every = -(-len(labels) // 8)
    axes.set_xticks(range(len(labels))[::-every], labels[::-every])
    axes.set_xlabel("what the rule sees", color=GREY)
    axes.set_ylabel("gain over practice", color=GREY)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(colors=GREY, labelsize=9)
    return figure
