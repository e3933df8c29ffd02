"""Defines the tasks of the simulation study, and what it logs to MLflow."""

from pathlib import Path

import polars as pl

from orderlib.study.batches import Batch
from orderlib.study.outputs import write_study
from orderlib.study.replicate import run_batch
from orderlib.study.summary import CELL, as_markdown, mean_omega
from orderlib.tasks.runtime.stage import stage
from orderlib.tasks.tracking.runlog import Point, RunLog, curve
from orderlib.tasks.workspace.digests import ESTIMATOR, code_digest, digest, require_same_code

EXPERIMENT = "mdp-order studies"


def study_code() -> str:
    return code_digest("orderlib.study", "orderlib.simulate", "orderlib.rivals", *ESTIMATOR)


def batch_key(batch: Batch) -> str:
    return digest("batch", study_code(), batch)


@stage("replicate", run_name="{batch.label}")
def replicate(batch: Batch, code: str) -> pl.DataFrame:
    require_same_code(code, study_code())
    return run_batch(batch)


@stage("tabulate")
def tabulate(replications: pl.DataFrame, folder: Path) -> pl.DataFrame:
    return write_study(replications, folder)


def study_log(name: str, replications: pl.DataFrame, summary: pl.DataFrame) -> RunLog:
    """Each cell's shares, interval, mean, MSE and mean Ω curve, as metrics named `what/method/model/size`."""

    def key(what: str, row: dict[str, object]) -> str:
        model, patients, steps, method = (row[column] for column in CELL)
        return f"{what}/{method}/{model}/{patients}x{steps}"

    metrics = [
        Point(key=key(what, row), value=row[what])
        for row in summary.iter_rows(named=True)
        for what in (
            "right",
            "right_low",
            "right_high",
            "sufficient_right",
            "exact",
            "wrong_exact",
            "mean",
            "mse",
        )
        if row[what] is not None
    ]
    for row in mean_omega(replications).iter_rows(named=True):
        metrics += curve(key("omega", row), row["omega"])
    worst = summary.sort("right", maintain_order=True).head(10)
    description = (
        f"Simulated data: {len(summary)} cells. The artifacts hold the whole table and the mean Ω curves. "
        f"The cells with the lowest share right:\n\n{as_markdown(worst)}"
    )
    return RunLog(name=name, description=description, metrics=tuple(metrics))
