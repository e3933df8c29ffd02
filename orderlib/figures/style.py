"""The colours and axes that all figures share."""

from matplotlib.axes import Axes

INK, GREY, FAINT = "#1c2430", "#5d6876", "#dfe3e8"
BLUE, PALE_BLUE, ORANGE = "#1b5fa8", "#a9c6e6", "#b8500c"


def style_axes(axes: Axes, max_order: int) -> None:
    axes.set_facecolor("white")
    axes.set_xlim(0.5, max_order + 0.5)
    axes.set_xticks(range(1, max_order + 1, 1 + (max_order - 1) // 12))
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(colors=GREY, labelsize=9)
