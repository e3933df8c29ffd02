"""The files of a study: its tables and the mean Ω curves."""

import math
from pathlib import Path

import polars as pl
from matplotlib.figure import Figure

from orderlib.estimate.settings import EstimatorSettings
from orderlib.files import whole_file
from orderlib.study.summary import as_markdown, mean_omega, summarise

_PANELS_ACROSS = 5


def write_study(replications: pl.DataFrame, folder: Path) -> pl.DataFrame:
    """Write the study's files, and return its summary."""
    summary, curves = summarise(replications), mean_omega(replications)
    with whole_file(folder / "replications.parquet") as path:
        replications.write_parquet(path)
    with whole_file(folder / "summary.csv") as path:
        summary.write_csv(path, include_bom=True)
    with whole_file(folder / "summary.md") as path:
        path.write_text(as_markdown(summary) + "\n", encoding="utf-8")
    if len(curves):
        with whole_file(folder / "mean_omega.png") as path:
            omega_figure(curves).savefig(path, dpi=110)
    return summary


def omega_figure(curves: pl.DataFrame) -> Figure:
    """A panel per model, with a line per size and method and the τ line."""
    models = curves.partition_by("model", maintain_order=True)
    across = min(_PANELS_ACROSS, len(models))
    down = math.ceil(len(models) / across)
    figure = Figure(figsize=(max(5.0, 2.7 * across), 2.4 * down + 0.5), layout="constrained")
    tau = EstimatorSettings().tau
    figure.suptitle(f"Mean Ω(k) on simulated data; dashed: τ = {tau:g}")
    for position, model in enumerate(models, start=1):
        axes = figure.add_subplot(down, across, position)
        for name, patients, steps, method, omega in model.iter_rows():
            k = range(1, len(omega) + 1)
            axes.plot(k, omega, marker="o", markersize=3, label=f"{method}, {patients} × {steps}")
            axes.set(title=name, xticks=k, xlabel="k", ylim=(-0.05, 1.6))
        axes.axhline(tau, color="grey", linestyle="--", linewidth=1)
        axes.legend(fontsize=7, frameon=False)
    return figure
