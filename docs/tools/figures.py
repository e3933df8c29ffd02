"""The manual's figures. Each comes with its numbers, by which a test tells whether it is stale."""

import json
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import orderlib
from orderlib.figures.left_out import draw_left_out
from orderlib.figures.numbers import LeftOut
from orderlib.figures.style import BLUE, GREY, INK, style_axes

_STEPS = 3


def left_out(results: Path) -> tuple[Figure, str]:
    """The share of each forecast's error that older steps would remove, from a run's folder."""
    saved = json.loads((results / "result.json").read_text(encoding="utf-8"))
    shares = np.array([saved[key] for key in ("left_out", "left_out_low", "left_out_high")], dtype=float)
    figure = Figure((6.4, 2.7), layout="constrained")
    axes = figure.subplots()
    style_axes(axes, shares.shape[1])
    found = LeftOut(tuple(saved["states"]), shares, saved["settings"]["tolerance"], saved["sufficient_order"])
    draw_left_out(axes, found, named=True)
    axes.set_xlabel("steps of history", color=GREY)
    axes.legend(frameon=False, fontsize=9)
    return figure, f"{saved['states']} {saved['sufficient_order']} {_written(100 * shares)}"


def late_fluids(ward: Path) -> tuple[Figure, str]:
    """The errors of two linear forecasts of the example's blood pressure, by the fluids given earlier."""
    table = orderlib.read_cohort(ward, "examples/icu/settings.toml").table
    values = table.select("pressure", "pulse", "fluids", "noradrenaline").to_numpy()
    rows = np.flatnonzero((table["patient"] == table["patient"].shift(_STEPS)).fill_null(False).to_numpy())
    given = values[rows - _STEPS, 2]
    doses = np.unique(given)
    figure, medians = Figure((6.4, 2.7), layout="constrained"), []
    for axes, steps in zip(figure.subplots(1, 2, sharey=True), (1, _STEPS), strict=True):
        terms = np.column_stack([np.ones(len(rows)), *(values[rows - lag] for lag in range(1, steps + 1))])
        errors = values[rows, 0] - terms @ np.linalg.lstsq(terms, values[rows, 0])[0]
        groups = [errors[given == dose] for dose in doses]
        medians += [np.median(group) for group in groups]
        style_axes(axes, len(doses))
        axes.axhline(0, color=GREY, linewidth=0.8, linestyle="--")
        axes.boxplot(
            groups, showfliers=False, manage_ticks=False, medianprops={"color": BLUE, "linewidth": 2}
        )
        axes.set_xticklabels([f"{dose:,.0f} mL" for dose in doses])
        axes.set_xlabel(f"fluids given {_STEPS} steps earlier", color=GREY)
        title = "Forecast from the last step" if steps == 1 else f"Forecast from the last {steps} steps"
        axes.set_title(title, loc="left", color=INK, fontweight="bold", fontsize=10)
    figure.axes[0].set_ylabel("pressure less forecast, mmHg", color=GREY)
    return figure, _written(np.array(medians))


def _written(numbers: np.ndarray) -> str:
    return " ".join(f"{number:.1f}" for number in numbers.ravel().round(1) + 0.0)
