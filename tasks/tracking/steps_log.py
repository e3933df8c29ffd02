"""A comparison of steps as a parent run in MLflow."""

from collections.abc import Sequence
from pathlib import Path

from orderlib.analysis.step_lengths import Trial, Trials
from orderlib.phrases import percent
from orderlib.record.pseudonyms import recorded_settings
from orderlib.record.step_rows import LEGEND, StepRow, steps_cells
from orderlib.report.outputs import STEPS_REPORT
from orderlib.tasks.tracking import cohort_log
from orderlib.tasks.tracking.history import COHORT_TAG
from orderlib.tasks.tracking.links import REPORT_TAG
from orderlib.tasks.tracking.runlog import Point, RunLog, markdown_text

_METRICS = ("usable_steps", "order", "order_hours", "sufficient_order", "sufficient_hours", "left_out")


def for_steps(steps: Sequence[str], log: RunLog) -> RunLog:
    """Adapt a cohort's log to a comparison of steps, which has no single order and so no history."""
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
    """Its metrics are curves over the step's length in minutes, and each step's values under its name."""
    name, rows, tolerance = found.name, [each.row for each in found.trials], found.first.settings["tolerance"]
    dataset = cohort_log.dataset(found.first, path)
    header, *lines = steps_cells(rows)
    items = "\n".join(f"- {markdown_text(_in_words(header, line))}" for line in lines)
    legend = markdown_text(LEGEND.format(tolerance=percent(tolerance)))
    points = [
        point.model_copy(update={"key": f"{group}/{point.key}"})
        for row in rows
        for group, step in (("by_step", round(60 * row.step_hours)), (f"at_{row.step}", 0))
        for point in _points(row, _METRICS, step)
    ]
    return RunLog(
        name=f"steps {' '.join(row.step for row in rows)}: {name}",
        description=f"The cohort at each length of step:\n\n{items}\n\n{legend}",
        tags={"data_digest": dataset.digest, REPORT_TAG: STEPS_REPORT},
        metrics=tuple(sorted(points, key=lambda point: point.key.startswith("by_step/"))),
        dataset=dataset,
        children=tuple(_child_log(name, trial, path) for trial in found.trials),
    )


def _in_words(header: Sequence[str], cells: Sequence[str]) -> str:
    """A row of the table as a line of text, since MLflow draws a table's cells with no room between them."""
    step, *rest = cells
    if len(cells) < len(header):
        return f"At {step}, {rest[0]}"
    return f"At {step}. " + " ".join(
        f"{title}: {cell}." for title, cell in zip(header[1:], rest, strict=True)
    )


def _points(row: StepRow, keys: Sequence[str], step: int) -> list[Point]:
    values = {key: getattr(row, key) for key in keys}
    return [Point(key=key, value=value, step=step) for key, value in values.items() if value is not None]
