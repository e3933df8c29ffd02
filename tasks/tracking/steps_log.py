"""A comparison of steps as a parent run in MLflow."""

from collections.abc import Sequence
from pathlib import Path

from orderlib.analysis.step_lengths import Trial, Trials
from orderlib.phrases import percent
from orderlib.record.pseudonyms import recorded_settings
from orderlib.record.step_rows import LEGEND, StepRow, steps_cells
from orderlib.tasks.tracking import cohort_log
from orderlib.tasks.tracking.history import COHORT_TAG
from orderlib.tasks.tracking.runlog import Point, RunLog, markdown_text

_METRICS = ("usable_steps", "order", "order_hours", "sufficient_order", "sufficient_hours", "left_out")


def for_steps(steps: Sequence[str], log: RunLog) -> RunLog:
    """A cohort's log as that of its comparison, which has no one order and so is no part of its history."""
    tags = {key: value for key, value in log.tags.items() if key != COHORT_TAG}
    return RunLog(
        name=f"steps: {log.name}",
        parameters=log.parameters and log.parameters | {"step": " ".join(steps)},
        tags=tags,
    )


def _child_log(name: str, trial: Trial, path: Path) -> RunLog:
    """What a run at that step alone would log, unless the step was refused."""
    row, reason = trial.row, trial.row.refusal or ""
    if trial.record:
        found = cohort_log.result_log(trial.record, path, f"{name} at {row.step}")
    else:
        found = RunLog(
            name=f"not estimated: {name} at {row.step}",
            description=markdown_text(reason),
            tags={"order": "not estimated", "reason": reason},
        )
    hours = _points(row, ("step_hours", "order_hours", "sufficient_hours"), 0)
    changes = {"tags": found.tags | {"compared_on": name}, "metrics": (*found.metrics, *hours)}
    parameters = cohort_log.settings_log(name, recorded_settings(trial.settings)).parameters
    return found.model_copy(update=changes | {"parameters": parameters})


def comparison_log(found: Trials, path: Path) -> RunLog:
    """Its metrics are curves over the step's length in minutes."""
    name, rows, tolerance = found.name, [each.row for each in found.trials], found.first.settings["tolerance"]
    dataset = cohort_log.dataset(found.first, path)
    header, *lines = ([markdown_text(cell) for cell in line] for line in steps_cells(rows))
    table = "\n".join(f"| {' | '.join(line)} |" for line in (header, ["---"] * len(header), *lines))
    points = (point for row in rows for point in _points(row, _METRICS, round(60 * row.step_hours)))
    return RunLog(
        name=f"steps {' '.join(row.step for row in rows)}: {name}",
        description=f"{table}\n\n{markdown_text(LEGEND.format(tolerance=percent(tolerance)))}",
        tags={"data_digest": dataset.digest},
        metrics=tuple(point.model_copy(update={"key": f"by_step/{point.key}"}) for point in points),
        dataset=dataset,
        children=tuple(_child_log(name, trial, path) for trial in found.trials),
    )


def _points(row: StepRow, keys: Sequence[str], step: int) -> list[Point]:
    values = {key: getattr(row, key) for key in keys}
    return [Point(key=key, value=value, step=step) for key, value in values.items() if value is not None]
