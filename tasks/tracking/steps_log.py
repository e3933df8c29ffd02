"""A comparison of steps as a parent run in MLflow."""

from collections.abc import Sequence
from pathlib import Path

from orderlib.phrases import percent
from orderlib.preparation.steps import LEGEND, StepRow, steps_cells
from orderlib.settings import Settings
from orderlib.tasks.tracking import cohort_log
from orderlib.tasks.tracking.history import COHORT_TAG
from orderlib.tasks.tracking.runlog import Dataset, Point, RunLog, markdown_text

_METRICS = ("usable_steps", "order", "order_hours", "sufficient_order", "sufficient_hours", "left_out")


def opening_log(name: str, path: Path) -> RunLog:
    """Without the cohort's id: a comparison has no one order, so it is no part of the cohort's history."""
    tags = cohort_log.opening_log(name, path).tags
    return RunLog(name=f"steps: {name}", tags={key: tags[key] for key in tags if key != COHORT_TAG})


def settings_log(name: str, settings: Settings, steps: Sequence[str]) -> RunLog:
    log = cohort_log.settings_log(name, settings)
    return RunLog(name=f"steps: {name}", parameters=log.parameters | {"step": " ".join(steps)}, tags=log.tags)


def child_log(name: str, row: StepRow, settings: Settings, found: RunLog | None) -> RunLog:
    """One step's run. `found` is what a run at that step alone would log, unless the step was refused."""
    if found is None:
        reason = row.refusal or ""
        found = RunLog(
            name=f"not estimated: {name} at {row.step}",
            description=markdown_text(reason),
            tags={"order": "not estimated", "reason": reason},
        )
    hours = _points(row, ("step_hours", "order_hours", "sufficient_hours"), 0)
    changes = {"tags": found.tags | {"compared_on": name}, "metrics": (*found.metrics, *hours)}
    parameters = cohort_log.settings_log(name, settings).parameters
    return found.model_copy(update=changes | {"parameters": parameters})


def comparison_log(
    name: str, rows: Sequence[StepRow], tolerance: float, dataset: Dataset, children: Sequence[RunLog]
) -> RunLog:
    """Its metrics are curves over the step's length in minutes."""
    header, *lines = ([markdown_text(cell) for cell in line] for line in steps_cells(rows))
    table = "\n".join(f"| {' | '.join(line)} |" for line in (header, ["---"] * len(header), *lines))
    points = (point for row in rows for point in _points(row, _METRICS, round(60 * row.step_hours)))
    return RunLog(
        name=f"steps {' '.join(row.step for row in rows)}: {name}",
        description=f"{table}\n\n{markdown_text(LEGEND.format(tolerance=percent(tolerance)))}",
        tags={"data_digest": dataset.digest},
        metrics=tuple(point.model_copy(update={"key": f"by_step/{point.key}"}) for point in points),
        dataset=dataset,
        children=tuple(children),
    )


def _points(row: StepRow, keys: Sequence[str], step: int) -> list[Point]:
    values = {key: getattr(row, key) for key in keys}
    return [Point(key=key, value=value, step=step) for key, value in values.items() if value is not None]
