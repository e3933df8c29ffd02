"""The files of a study: its tables and the mean Ω curves."""

import io
import math
from pathlib import Path

import polars as pl
from matplotlib.figure import Figure

from orderlib.estimate.settings import EstimatorSettings
from orderlib.files import write_together
from orderlib.study.summary import as_markdown, mean_omega, summarise

_PANELS_ACROSS = 5


def write_study(replications: pl.DataFrame, folder: Path) -> pl.DataFrame:
    """Write the study's files, and return its summary."""
    summary, curves = summarise(replications), mean_omega(replications)
    replications.write_parquet(table := io.BytesIO())
    contents = {
        "replications.parquet": table.getvalue(),
        "summary.csv": summary.write_csv().encode("utf-8-sig"),
        "summary.md": (as_markdown(summary) + "\n").encode(),
    }
    if len(curves):
        omega_figure(curves).savefig(image := io.BytesIO(), format="png", dpi=110)
        contents["mean_omega.png"] = image.getvalue()
    write_together(folder, contents)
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
