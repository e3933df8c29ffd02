"""Cut each person's events into stays. From here on each stay is a `patient`, called "person/stay"."""

from collections import Counter
from dataclasses import dataclass

import polars as pl

from orderlib.cohort.events import STAY_MARK, TIME
from orderlib.cohort.lengths import parse_duration
from orderlib.cohort.notes import (
    NUMBER,
    PATIENTS,
    Fate,
    Noted,
    Notes,
    drop,
    dropped,
    repaired,
    warning_of,
)
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.variables import STAY_END, STAY_START, Variable
from orderlib.errors import InputError
from orderlib.phrases import listed

_SPANS = ("person", "stay", "start", "stop")

time, patient = pl.col("time"), pl.col("patient").cast(pl.String)
start, stop, stay = pl.col("start"), pl.col("stop"), pl.col("stay")


@dataclass(frozen=True)
class Stays:
    """`spans` has a row for each stay: its `person`, its id as `stay`, `start`, and `stop` or null."""

    spans: pl.DataFrame

    @property
    def persons(self) -> dict[str, str]:
        """Map each stay to its person."""
        return dict(self.spans.select("stay", "person").iter_rows())

    def holding(self, events: pl.DataFrame) -> pl.Series:
        """Find each event's stay: the one that it names, or else begins in, or else lasts into."""
        latest, following = self._nearest(events, "backward"), self._nearest(events, "forward")
        return events.select(
            stay=pl.coalesce(
                _named(),
                pl.when((time <= latest["stop"]).fill_null(True)).then(latest["stay"]),
                pl.when(pl.col("end") > following["start"]).then(following["stay"]),
            )
        ).to_series()

    def leading_to(self, events: pl.DataFrame) -> pl.Series:
        """Find the stay of an outcome, which may follow discharge: the one named, or the last begun."""
        before = events.with_columns(time - pl.duration(microseconds=1))
        earlier, latest = self._nearest(before, "backward"), self._nearest(events, "backward")
        ended = pl.when(time <= earlier["stop"]).then(earlier["stay"])
        return events.select(patient=pl.coalesce(_named(), ended, latest["stay"])).to_series()

    def _nearest(self, events: pl.DataFrame, side: str) -> pl.DataFrame:
        rows = events.select("time", person=patient).with_row_index().sort("time")
        return rows.join_asof(
            self.spans.sort("start", "stay"),
            left_on="time",
            right_on="start",
            by="person",
            strategy="forward" if side == "forward" else "backward",
            check_sortedness=False,
        ).sort("index")


def _named() -> pl.Expr:
    return pl.when(patient.str.contains(STAY_MARK, literal=True)).then(patient.str.replace(STAY_MARK, "/"))


def find_stays(
    events: pl.DataFrame, variables: tuple[Variable, ...], settings: CohortSettings
) -> tuple[Stays | None, Notes]:
    """The stays that the settings ask for, or None where each patient has one series."""
    notes = Notes()
    if settings.names_stays:
        spans = _by_column(events, settings)
    elif settings.stay_start:
        spans, notes = _by_codes(events, settings)
    elif settings.stay_gap:
        spans = _numbered(_by_silence(events, variables, settings))
    else:
        return None, notes
    return Stays(spans.select(*_SPANS).sort("person", "start", "stay")), notes


def distinct_stays(spans: pl.DataFrame) -> Stays:
    """Combine the stays of all groups of patients, and refuse two stays with the same id."""
    if clashing := sorted(set(spans.filter(stay.is_duplicated())["stay"])):
        raise InputError(f"Stays of different people would share the id {listed(clashing)}. Rename one.")
    return Stays(spans)


def _by_column(events: pl.DataFrame, settings: CohortSettings) -> pl.DataFrame:
    spans = events.group_by("patient").agg(start=time.min(), stop=time.max())
    spans = spans.with_columns(person=patient.str.split(STAY_MARK).list.first(), stay=_named())
    # A row without a stay may fall in the first or last step, just beside the rows that name it.
    start_of_step, length = start.dt.truncate(settings.step_length), settings.step_length
    if settings.counts_steps:
        return spans.drop_nulls("stay")
    end_of_step = stop.dt.truncate(length) + length - pl.duration(microseconds=1)
    return spans.drop_nulls("stay").with_columns(start=start_of_step, stop=end_of_step)


def _by_codes(events: pl.DataFrame, settings: CohortSettings) -> Noted:
    """A stay runs from an admission to the first discharge after it, and at most to the next admission."""
    marks, notes = {}, Notes()
    for name in (STAY_START, STAY_END):
        rows = events.filter(pl.col("variable") == name).select("patient", "variable", "time")
        rows, copies = drop(rows, ~pl.struct("patient", "time").is_first_distinct(), "equal copy")
        notes += copies
        marks[name] = rows.with_columns(patient=patient).sort("time")
    spans = (
        marks[STAY_START]
        .join_asof(
            marks[STAY_END].select("patient", stop=time),
            left_on="time",
            right_on="stop",
            by="patient",
            strategy="forward",
            allow_exact_matches=False,
            check_sortedness=False,
        )
        .with_columns(stop=pl.when((stop <= time.shift(-1).over("patient")).fill_null(True)).then(stop))
    )
    if settings.stay_end:
        unended = spans.filter(stop.is_null())
        notes += repaired(unended, "no discharge, so the stay lasts until the next or the last reading")
        text = f"No discharge follows {NUMBER} ({PATIENTS}). Check that stay_end names every code."
        unused = marks[STAY_END].join(spans.select("patient", time=stop), on=["patient", "time"], how="anti")
        notes += warning_of(unended, text, "admission") + dropped(unused, "no admission before it")
    return _numbered(spans.select("stop", person="patient", start="time")), notes


def _by_silence(
    events: pl.DataFrame, variables: tuple[Variable, ...], settings: CohortSettings
) -> pl.DataFrame:
    """Start a stay after each `stay_gap` without readings.

    It includes half that time before its first one.
    """
    states = [each for each in variables if each.role == "state"]
    watched = [each for each in states if each.is_measured_state] or states
    watched = [each for each in watched if not each.carry] or watched
    gap = parse_duration(settings.stay_gap or "")
    readings = events.filter(pl.col("variable").is_in([each.name for each in watched])).drop_nulls("value")
    readings = readings.select("time", person=patient).sort("person", "time")
    opening = readings.filter((time.diff().over("person") > gap).fill_null(True))
    return opening.select("person", start=time - gap / 2, stop=pl.lit(None, TIME))


def _numbered(spans: pl.DataFrame) -> pl.DataFrame:
    """Number each person's stays, with leading zeros so that their ids sort in order of time."""
    number = start.rank("ordinal").over("person").cast(pl.String)
    width = pl.len().over("person").cast(pl.String).str.len_chars()
    return spans.with_columns(stay=pl.col("person") + "/" + number.str.zfill(width))


def in_stays(events: pl.DataFrame, stays: Stays) -> Noted:
    """The events under their stays' ids. Those that lie in none are dropped and counted."""
    events = events.filter(~pl.col("variable").is_in([STAY_START, STAY_END]))
    events, notes = drop(events.with_columns(stays.holding(events)), stay.is_null(), "outside every stay")
    return events.with_columns(patient=stay).drop("stay"), notes


def for_each_stay(timeless: pl.DataFrame, stays: Stays) -> Noted:
    """Assign a value without a time to the stay that it names, or else to all of its person's stays."""
    rows = timeless.with_columns(person=patient).join(stays.spans["person", "stay"], on="person", how="left")
    rows = rows.with_columns(stay=pl.coalesce(_named(), stay))
    rows, notes = drop(rows, stay.is_null() | ~stay.is_in(list(stays.persons)), "outside every stay")
    return rows.with_columns(patient=stay).drop("person", "stay"), notes


def booked_to_stays(notes: Notes) -> Notes:
    """Move the counts from rows that name a stay to that stay. The other counts remain the person's."""
    counts: Counter[tuple[str, Fate, str]] = Counter()
    for (who, fate, cause), number in notes.counts.items():
        counts[who.replace(STAY_MARK, "/"), fate, cause] += number
    return Notes(counts, notes.findings)


def with_stays_excluded(settings: CohortSettings, stays: Stays) -> CohortSettings:
    """Replace each person in `exclude_patients` by all of that person's stays."""
    names = [
        each
        for name in settings.exclude_patients
        for each in stays.spans.filter(pl.col("person") == name)["stay"].to_list() or [name]
    ]
    return settings.model_copy(update={"exclude_patients": tuple(names)})
