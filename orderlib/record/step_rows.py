"""Tabulates one cohort's results at several step lengths."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from datetime import timedelta

import numpy as np
import polars as pl

from orderlib.cohort.lengths import parse_duration, usual_duration
from orderlib.errors import InputError
from orderlib.phrases import counted, percent
from orderlib.record.run import RunRecord

LEGEND = (
    "Sufficient: the fewest steps that leave out at most {tolerance} of any state's squared forecast error.\n"
    "Left out: the largest such share at that many steps, or at K where none suffices, with its 95% interval."
)


@dataclass(frozen=True)
class StepRow:
    """What one length of step gave. If it could not be estimated, `refusal` says why."""

    step: str
    step_hours: float
    usable_steps: int | None = None
    order: int | None = None
    order_hours: float | None = None
    exact: bool | None = None
    sufficient_order: int | None = None
    sufficient_hours: float | None = None
    left_out: float | None = None  #: the largest share at the sufficient order, or else at the last known k
    left_out_low: float | None = None
    left_out_high: float | None = None
    left_out_state: str | None = None
    given: str | None = None
    refusal: str | None = None
    curve: tuple[float, ...] = ()  #: the largest share for k = 1..K; NaN where unknown


def parse_steps(texts: Sequence[str]) -> list[str]:
    """The distinct lengths as the settings write them, shortest first."""
    steps = set()
    for text in texts:
        try:
            steps.add(usual_duration(text))
        except ValueError as error:
            raise InputError(
                f"--steps {text}: {error}. Put spaces between the steps, and the cohort's path before them."
            ) from None
    return sorted(steps, key=parse_duration)


def refused_row(step: str, refusal: str) -> StepRow:
    return StepRow(step, _hours(step), refusal=" ".join(refusal.split()))


def step_row(step: str, record: RunRecord) -> StepRow:
    hours, (worst, states) = _hours(step), record.curves().left_out.worst()
    share = low = high = state = None
    if len(known := np.flatnonzero(~np.isnan(worst[0]))):
        k = record.sufficient_order or int(known[-1]) + 1
        (share, low, high), state = worst[:, k - 1].tolist(), states[k - 1]
    return StepRow(
        step=step,
        step_hours=hours,
        usable_steps=record.counts.steps,
        order=record.order,
        order_hours=record.order and record.order * hours,
        exact=record.exact,
        sufficient_order=record.sufficient_order,
        sufficient_hours=record.sufficient_order and record.sufficient_order * hours,
        left_out=share,
        left_out_low=low,
        left_out_high=high,
        left_out_state=state,
        given=", ".join(record.given) or "nothing",
        curve=tuple(worst[0].tolist()),
    )


def steps_frame(rows: Sequence[StepRow]) -> pl.DataFrame:
    return pl.DataFrame([{key: cell for key, cell in asdict(row).items() if key != "curve"} for row in rows])


def steps_cells(rows: Sequence[StepRow]) -> list[list[str]]:
    """The header, then the words of each row. A refused row ends early, with its reason."""
    header = ["Step", "Usable steps", "Order", "Exact", "Sufficient", "Left out", "Given"]
    return [header, *map(_cells, rows)]


def steps_table(rows: Sequence[StepRow]) -> str:
    """The table for a terminal."""
    lines = steps_cells(rows)
    widths = [max(len(line[j]) for line in lines if j < len(line) - 1) for j in range(len(lines[0]) - 1)]
    return "\n".join("  ".join([*map(str.ljust, line[:-1], widths), line[-1]]) for line in lines)


def _cells(row: StepRow) -> list[str]:
    if row.refusal:
        return [row.step, f"not estimated: {row.refusal}"]
    share = "unknown"
    if row.left_out is not None:
        low, high = percent(row.left_out_low or 0.0), percent(row.left_out_high or 0.0)
        share = f"{percent(row.left_out)} ({low} to {high})"
        share += f", {row.left_out_state}" if row.left_out_state else ""
    return [
        row.step,
        f"{row.usable_steps:,}",
        _memory(row.order, row.step_hours) or "not reached",
        "yes" if row.exact else "no",
        _memory(row.sufficient_order, row.step_hours) or "none",
        share,
        row.given or "",
    ]


def _memory(steps: int | None, hours: float) -> str:
    return f"{counted(steps, 'step')} = {round(steps * hours, 2):g} h" if steps else ""


def _hours(step: str) -> float:
    return parse_duration(step) / timedelta(hours=1)
