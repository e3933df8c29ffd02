"""Find true ends (terminal events) such as death, which often lie after the table's last step."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from orderlib.cohort.events import STAY_MARK
from orderlib.cohort.lengths import parse_duration
from orderlib.cohort.packed import Packed, once_each
from orderlib.cohort.resampling.categories import find_categories
from orderlib.cohort.resampling.clean import clean_streams, on_one_clock
from orderlib.cohort.resampling.stays import Stays
from orderlib.cohort.resampling.units import own_units, unit_counts
from orderlib.cohort.variables import Variable
from orderlib.errors import InputError
from orderlib.phrases import listed
from orderlib.settings import Settings


@dataclass(frozen=True)
class TrueEnd:
    """One patient's terminal event. Steps index all patients' rows, and may lie past this patient's last."""

    patient: int
    step: int
    earliest: int  #: the first row whose action may count as the one that led to it
    latest: int  #: the last such row
    entries: tuple[tuple[int, float], ...] = ()  #: the reward column's (step, value), from `earliest` on
    adds_up: bool = False  #: whether those entries are amounts

    def reward_after(self, step: int) -> float | None:
        """Return the reward recorded from that step to the end: the sum of amounts, or the last reading."""
        values = [value for at, value in self.entries if step < at <= self.step]
        return (sum(values) if self.adds_up else values[-1]) if values else None


def find_ends(
    packed: Packed,
    table: pl.DataFrame,
    stays: Stays | None,
    settings: Settings,
    terminal: str,
    reward: str | None,
    moved: bool = False,
) -> list[TrueEnd]:
    """Each patient's first entry of `terminal` that is not 0. `table` holds the exported patients' steps.

    An entry after a discharge belongs to the stay before it. With `moved`, a row holds the next step's
    action, so the action in the end's own row came after the end.
    """
    if settings.counts_steps:
        raise InputError(
            f'A true end needs steps of some length, and step is "{settings.step}". Set a step such as "1d", '
            "or remove terminal."
        )
    variables = {each.name: each for each in settings.all_variables()}
    rows = table.select(
        "patient", start="time", row=pl.int_range(pl.len()), number=pl.col("patient").rle_id()
    )
    spans = table.group_by("patient").agg(first=pl.col("time").min(), last=pl.col("time").max())
    length = int(settings.step_length.total_seconds()) * 10**6

    def entries(variable: Variable, lasts: pl.DataFrame | None = None) -> pl.DataFrame:
        found = _stream(packed, variable, stays, settings, lasts).join(
            spans, on="patient", maintain_order="left"
        )
        # Months and planned visits differ in length, so the table's own rows are looked up as far as they go.
        found = found.with_columns(within=pl.col("time").clip("first", "last")).join_asof(
            rows, left_on="within", right_on="start", by="patient", check_sortedness=False
        )
        beyond = (pl.col("time") - pl.col("within")).dt.total_microseconds() // length
        return found.select("number", "value", step=pl.col("row") + beyond)

    lasts = spans.select("patient", time="last")
    marks = entries(variables[terminal], lasts).filter(pl.col("value") != 0)
    reach = -(-parse_duration(settings.terminal_within or settings.step) // settings.step_length) + moved
    paid: dict[int, list[tuple[int, float]]] = {}
    adds_up = reward is not None and not variables[reward].is_reading
    if reward is not None and variables[reward].aggregation != "rate" and variables[reward].role != "action":
        for number, value, step in entries(variables[reward]).drop_nulls().iter_rows():
            paid.setdefault(number, []).append((step, value))
    return [
        TrueEnd(
            number,
            step,
            step - reach,
            step - moved,
            tuple(e for e in paid.get(number, ()) if e[0] > step - reach),
            adds_up,
        )
        for number, step in marks.group_by("number").agg(pl.col("step").min()).sort("number").iter_rows()
    ]


def _stream(
    packed: Packed,
    variable: Variable,
    stays: Stays | None,
    settings: Settings,
    lasts: pl.DataFrame | None,
) -> pl.DataFrame:
    """Return a variable's cleaned entries. If none has a value, each counts as 1.

    Where none has a time, they take their series' time in `lasts`, if that is given.
    """
    events = packed.events_of(variable.name).filter(pl.col("unrecorded").is_null())
    if lasts is not None and not events["time"].count():
        events = _at_last_steps(events, stays, lasts)
    else:
        events, _ = on_one_clock(events.drop_nulls("time"), settings)
        if stays:
            events = events.with_columns(stays.leading_to(events)).drop_nulls("patient")
    if events.is_empty():
        return events.select(pl.col("patient").cast(pl.String), "time", "value")
    events = events.with_columns(pl.col("patient").cast(pl.Enum(sorted(events["patient"].unique()))))
    (variable,), labels = find_categories(once_each(events), (variable,))
    if variable.category:
        raise InputError(
            f"{variable.name} holds words ({listed(labels[variable.name])}), and an end is marked by a "
            "number other than 0. Give each word its number: "
            f"variables.{variable.name}.words = {{ dead = 1, alive = 0 }}"
        )
    if not events["value"].count():
        events = events.with_columns(value=pl.lit(1.0))
    units, _ = own_units(unit_counts(events), (variable,))
    stream = clean_streams(events, (variable,), units, settings)[0][variable.name]
    return stream.select(pl.col("patient").cast(pl.String), "time", "value")


def _at_last_steps(events: pl.DataFrame, stays: Stays | None, lasts: pl.DataFrame) -> pl.DataFrame:
    """Date an outcome without a time at the last step of the stay that it names, or of its person's last."""
    series = pl.col("patient").cast(pl.String)
    if stays and stays.persons:
        latest = {person: stay for stay, person in stays.persons.items()}
        series = series.replace(latest).str.replace(STAY_MARK, "/")
    return events.drop("time").with_columns(series).join(lasts, on="patient")


def last_actions(ends: list[TrueEnd], acted: np.ndarray, patient: np.ndarray) -> dict[int, TrueEnd]:
    """Match each end to the last row with an action (`acted`) that lies close enough before it, if any."""
    found = {}
    for end in ends:
        start, stop = np.searchsorted(patient, [end.patient, end.patient + 1])
        steps = np.arange(max(start, end.earliest), min(stop, end.latest + 1))
        if len(steps := steps[acted[steps]]):
            found[int(steps[-1])] = end
    return found
