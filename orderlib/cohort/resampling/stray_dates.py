"""Find the period in which each patient was observed, ignoring readings that carry a wrong year."""

from datetime import timedelta

import polars as pl

from orderlib.cohort.events import GRID_ORIGIN
from orderlib.cohort.notes import NUMBER, PATIENTS, Noted, Notes, total, warning_of

#: Readings this far from the rest of a record, and this few, carry a wrong date.
_STRAY_DISTANCE = timedelta(days=300)
_STRAY_STEPS = 1000
_STRAY_READINGS = 12
_STRAY_SHARE = 0.01
#: Clocks and spreadsheets count from these years. Other devices fall back to some New Year's Day.
_EPOCHS = (1900, 1904, 1960, 1970, 1980, 2000)
#: A record hardly ever pauses this long.
_LONG_PAUSE = timedelta(days=5 * 365)

patient, time, first, last, size = (pl.col(name) for name in ("patient", "time", "first", "last", "size"))


def observed_periods(stamps: pl.DataFrame, step: timedelta) -> Noted:
    """Each patient's `first` and `last` time, from readings that hold from `time` to `until`.

    What lies outside is dropped and counted in resampling.
    """
    until = pl.col("until")
    far = time - until.cum_max().over("patient").shift() > max(_STRAY_DISTANCE, _STRAY_STEPS * step)
    starts = (far | (patient != patient.shift())).fill_null(True)
    stamps = stamps.sort("patient", "time").with_columns(spell=starts.cum_sum())
    spells = stamps.group_by("patient", "spell").agg(first=time.min(), last=until.max(), size=pl.len())
    spells = spells.sort("spell").with_columns(reset=_is_reset().fill_null(False))
    resets, spells = spells.filter("reset"), spells.filter(~pl.col("reset"))
    largest = size.max().over("patient")
    stray = (size < largest) & ((size < _STRAY_READINGS) | (size < _STRAY_SHARE * largest))
    kept = spells.filter(~stray)

    def readings(picked: pl.DataFrame, text: str) -> Notes:
        return warning_of(stamps.filter(pl.col("spell").is_in(picked["spell"].implode())), text, "reading")

    year = last.dt.year()
    notes = [
        readings(
            resets.filter(year == each),
            f"Dropped {NUMBER} dated {each}, years before the rest of the record ({PATIENTS}). "
            "A clock was probably reset. To keep them, correct their dates.",
        )
        for each in resets.select(year.unique().sort()).to_series()
    ]
    notes += [
        readings(
            spells.filter(stray),
            f"Dropped {NUMBER} dated far from the rest of the record ({PATIENTS}). "
            "The year is probably wrong.",
        ),
        warning_of(
            kept.filter(_pause() > _LONG_PAUSE),
            f"The record of {PATIENTS} pauses for over five years. Check the years of its dates.",
        ),
    ]
    return kept.group_by("patient").agg(first.min(), last.max()).sort("patient"), total(notes)


def _pause() -> pl.Expr:
    """The time from a spell of readings to the patient's next."""
    return first.shift(-1).over("patient") - last


def _is_reset() -> pl.Expr:
    """Whether a run of readings starts at a date that reset clocks fall back to, long before the next run."""
    start = first + timedelta(days=2)  # A time zone, or Excel's count, puts the start in the old year.
    at_epoch = start.dt.year().is_in(_EPOCHS) & (last - first < timedelta(days=90))
    # Elapsed times count from the grid's origin, which is a New Year's Day.
    at_new_year = (start.dt.ordinal_day() <= 3) & (start.dt.year() != GRID_ORIGIN.year)
    is_minor = 2 * size < size.max().over("patient")
    return (_pause() > _LONG_PAUSE) & (at_epoch | (at_new_year & is_minor))
