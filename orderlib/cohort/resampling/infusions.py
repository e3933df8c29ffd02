"""Pair the start and stop events of infusions (drips), so that each becomes one event with an end."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import groupby

import polars as pl

from orderlib.cohort.events import TIME
from orderlib.cohort.notes import (
    NUMBER,
    PATIENTS,
    Noted,
    Notes,
    drop,
    dropped,
    dropping,
    in_turn,
    repaired,
    warning_of,
)
from orderlib.cohort.variables import Variable, end_mark

#: A charted amount may differ this much from rate times duration, and still be that drip's.
_ROUNDING = 0.02
#: While a push (a start without a rate) is running, an end goes to another drip only if it fits this well.
_EXACT = 1e-4
#: The ends hold amounts if this share of them agrees with rate times duration.
_AGREEING = 0.8
_HOUR = timedelta(hours=1)

name, value, end = pl.col("variable"), pl.col("value"), pl.col("end")


@dataclass(slots=True)
class _Drip:
    start: datetime
    rate: float | None
    stay: str | None
    end: datetime | None = None
    closing_value: float | None = None
    fits: bool = False
    guessed: bool = False

    def misfit(self, time: datetime, closing: float | None, amounts: bool) -> float:
        """Compute the relative difference between an end's value and this drip's amount, or else its rate."""
        if self.rate is None or closing is None:
            return math.inf
        expected = self.rate * ((time - self.start) / _HOUR) if amounts else self.rate
        return abs(closing - expected) / max(abs(closing), 1e-12)


def paired(events: pl.DataFrame, variable: Variable, stays: pl.Series | None) -> Noted:
    """Join each of the variable's end events to its start. `stays` has each event's stay."""
    is_end = name == end_mark(variable.name)
    own = is_end | ((name == variable.name) & end.is_null())
    rows = events.with_columns(stay=pl.lit(None, pl.String) if stays is None else stays).filter(own)
    rows, notes = _without_copies_in_other_files(rows)
    rows = rows.with_columns(is_end=is_end).sort("patient", "time", "value")
    # An end may hold the amount given, or repeat the start's rate. Whichever fits more drips is assumed.
    readings = (True, False) if rows.filter("is_end")["value"].count() else (False,)
    drips, unmatched = max(
        (_match(rows, amounts) for amounts in readings), key=lambda found: sum(each.fits for each in found[0])
    )
    notes += dropped(rows[unmatched], "end without a start", variable.name)

    starts = rows.filter(~pl.col("is_end")).with_columns(
        end=pl.Series([each.end for each in drips], dtype=TIME),
        closing=pl.Series([each.closing_value for each in drips], dtype=pl.Float64),
        guessed=pl.Series([each.guessed for each in drips], dtype=pl.Boolean),
    )
    notes += _doubtful_ends(starts, variable)
    if variable.aggregation == "rate":
        outside = end.is_null() & pl.col("stay").is_null() & (stays is not None)
        starts, more = in_turn(starts, dropping(outside, "outside every stay"), _with_rates_from_amounts)
        notes += more
        starts = starts.with_columns(end.fill_null(pl.col("time") + variable.longest_hours * _HOUR))
    else:
        starts = starts.with_columns(value.fill_null(pl.col("closing")))
    return pl.concat([events.filter(~own), starts.select(events.columns)]), notes


def _match(rows: pl.DataFrame, amounts: bool) -> tuple[list[_Drip], list[int]]:
    """Match ends to starts. Return a drip for each start, in row order, and the rows of unmatched ends.

    At one stamp, ends close the drips that were running, so that a change of rate is no overlap. Only those
    left over close a drip that starts there.
    """
    drips: list[_Drip] = []
    unmatched = []
    entries = rows.with_row_index().select("patient", "time", "index", "is_end", "value", "stay").iter_rows()
    for _, record in groupby(entries, key=lambda entry: entry[0]):
        running: list[_Drip] = []
        for time, group in groupby(record, key=lambda entry: entry[1]):
            stamp = [entry[2:] for entry in group]
            ends = [(row, closing) for row, is_end, closing, _ in stamp if is_end]
            _close(running, ends, time, amounts)
            begun = [_Drip(time, rate, stay) for _, is_end, rate, stay in stamp if not is_end]
            if begun and begun[0].stay:  # A drip that an earlier stay left running takes no end of this one.
                running = [each for each in running if each.stay in (None, begun[0].stay)]
            drips += begun
            running += begun
            _close(running, ends, time, amounts)
            unmatched += [row for row, _ in ends]
    return drips, unmatched


def _close(running: list[_Drip], ends: list[tuple[int, float | None]], time: datetime, amounts: bool) -> None:
    """Match ends to running drips and remove both: first those that agree in value, then the likeliest."""
    while running and ends:
        misfit, at, which = min(
            (drip.misfit(time, closing, amounts), at, which)
            for at, drip in enumerate(running)
            for which, (_, closing) in enumerate(ends)
        )
        # A start without a rate is a push, which is soon over. Otherwise the oldest drip ends first.
        pushes = [at for at, drip in enumerate(running) if drip.rate is None]
        fits = misfit <= (_EXACT if pushes else _ROUNDING)
        if not fits:
            at, which = pushes[-1] if pushes else 0, 0
            running[at].guessed = len(pushes or running) > len(ends)
        drip = running.pop(at)
        drip.end, drip.closing_value, drip.fits = time, ends.pop(which)[1], fits


def _with_rates_from_amounts(starts: pl.DataFrame) -> Noted:
    """Fill in blank rates from the amounts at their ends, if the other drips show that this is reliable."""
    hours = (end - pl.col("time")).dt.total_microseconds() / (_HOUR / timedelta(microseconds=1))
    implied = pl.when(hours > 0).then(pl.col("closing") / hours)
    agreeing = starts.select(((implied - value).abs() <= _ROUNDING * value.abs()).mean()).item()
    if (agreeing or 0) < _AGREEING:
        return starts, Notes()
    blank = starts.filter(value.is_null() & implied.is_not_null())
    notes = repaired(blank, "blank rate taken from the amount at its end")
    return starts.with_columns(value.fill_null(implied)), notes


def _doubtful_ends(starts: pl.DataFrame, variable: Variable) -> Notes:
    endless, guessed = starts.filter(end.is_null()), starts.filter("guessed")
    fate = "runs to the end of its series" if variable.aggregation == "rate" else "is booked at its start"
    notes = repaired(endless, f"start without an end, so it {fate}") + warning_of(
        endless,
        f"{variable.name} has {NUMBER} without an end ({PATIENTS}), and each {fate}. "
        f"Check that variables.{variable.name}.end_source names every code.",
        "start",
    )
    notes += repaired(guessed, "end that fits several drips") + warning_of(
        guessed,
        f"{variable.name} has {NUMBER} that could belong to several drips ({PATIENTS}). Each was matched to "
        "the newest drip without a rate, or else to the oldest. "
        "To avoid this guess, give the ends in an end column.",
        "end",
    )
    return notes


def _without_copies_in_other_files(rows: pl.DataFrame) -> Noted:
    """Drop drips that another file repeats. Two equal drips within one file are kept, and add up."""
    same = ["patient", "variable", "time", "end", "value"]
    if rows["file"].n_unique() < 2:
        return rows, Notes()
    rows = rows.with_columns(repeat=pl.int_range(pl.len()).over(*same, "file"))
    rows, notes = drop(rows, ~pl.struct(*same, "repeat").is_first_distinct(), "equal copy")
    return rows.drop("repeat"), notes
