"""Warnings about data that fakes or hides memory. They name patients and shares, never a value."""

import polars as pl

from orderlib.cohort.notes import (
    PATIENTS,
    Notes,
    total,
    warning,
    warning_of,
)
from orderlib.cohort.variables import Variable
from orderlib.phrases import listed

_SCALE_RATIO = 2.5
_AMOUNT_RATIO = 10
#: Drips are titrated over a wide range. A rate per minute is 60 times off one per hour.
_DRIP_RATIO = 30
_LEAST_STEPS = 24
#: Zeros stand out where this share of the days with entries has some other value.
_USUALLY_NOT_ZERO = 0.7
_ZERO_DAYS = 3

value, patient = pl.col("value"), pl.col("patient")


def other_scales(table: pl.DataFrame, variable: Variable) -> Notes:
    """Look for patients whose values are a multiple of everyone else's."""
    values = table.select("patient", value=variable.name).drop_nulls()
    if variable.is_measured_state:
        sizes = values.group_by("patient").agg(size=value.median(), spread=value.std(), steps=pl.len())
    elif variable.is_drip:  # How long a drip runs says nothing of its unit.
        running = values.filter(value != 0).group_by("patient")
        sizes = running.agg(size=value.median(), steps=pl.len()).with_columns(spread=pl.lit(0.0))
    else:
        given = values.group_by("patient").agg(size=value.mean(), steps=(value != 0).sum())
        sizes = given.with_columns(spread=pl.lit(0.0))
    sizes = sizes.filter(pl.col("steps") >= _LEAST_STEPS // 2)
    if sizes.height < 2:
        return Notes()
    size, usual = pl.col("size"), pl.col("size").quantile(0.5, "lower")
    spread, usual_spread = pl.col("spread"), pl.col("spread").quantile(0.5, "lower")
    limit = _SCALE_RATIO if variable.is_measured_state else _DRIP_RATIO if variable.is_drip else _AMOUNT_RATIO
    ratio = size / usual
    apart = (size - usual).abs() > 4 * pl.min_horizontal(spread, usual_spread)
    other_level = (ratio > 0) & ~ratio.is_between(1 / limit, limit) & apart
    other_spread = (spread > _AMOUNT_RATIO * usual_spread) | (spread * _AMOUNT_RATIO < usual_spread)
    return warning_of(
        sizes.filter(other_level | other_spread),
        f"{variable.name} is on another scale in {PATIENTS} than in the other patients. Check their units.",
    )


def stretches_of_zeros(stream: pl.DataFrame, variable: Variable) -> Notes:
    """Look for entries that are all 0, in a patient or for days, where that is not the rule."""
    if (stream["value"] == 0).sum() < _LEAST_STEPS:
        return Notes()
    zero, entries = pl.col("zero"), pl.col("entries").sum()
    by_day = stream.drop_nulls("value").group_by("patient", day=pl.col("time").dt.date())
    days = by_day.agg(zero=(value == 0).all(), entries=pl.len()).sort("patient", "day")
    days = days.with_columns(always=zero.all().over("patient"), run=pl.struct(patient, zero).rle_id())
    others = days.filter(~pl.col("always"))
    if others.is_empty() or (~others["zero"]).sum() < _USUALLY_NOT_ZERO * others.height:
        return Notes()
    runs = days.filter(zero).group_by("patient", "always", "run").agg(entries, days=pl.len())
    runs = runs.filter(pl.col("entries") >= _LEAST_STEPS)
    always = runs.filter("always")
    if always.height > others["patient"].n_unique():  # A drug that most patients never get.
        return Notes()
    spells = runs.filter(~pl.col("always"), pl.col("days") >= _ZERO_DAYS)
    return total(
        warning_of(
            found,
            f"Every entry of {variable.name} is 0 {when} in {PATIENTS}. "
            "If 0 stands for not recorded there, leave those cells empty.",
        )
        for found, when in ((always, "throughout"), (spells, f"for {_ZERO_DAYS} days or more"))
    )


def fixed_actions(usable: pl.DataFrame, column: str, name: str) -> Notes:
    """Look for patients who always get the same action."""
    kinds = usable.drop_nulls(column).group_by("patient").agg(kinds=pl.col(column).n_unique(), steps=pl.len())
    return warning_of(
        kinds.filter(pl.col("kinds") == 1, pl.col("steps") >= _LEAST_STEPS),
        f"The action ({name}) never varies in {PATIENTS}, so memory of it cannot show there. "
        "Check that it was recorded, and that its levels suit the doses.",
    )


def few_steps(usable: int, steps: int, states: list[str]) -> Notes:
    if steps >= _LEAST_STEPS and usable < steps / 2:
        return warning(
            f"Only {usable / steps:.0%} of the steps are usable: the others have no entry of "
            f"{listed(states)}. If the states are recorded less often than once a step, set a longer step."
        )
    return Notes()


def unknown_actions(usable: pl.DataFrame, column: str, name: str) -> Notes:
    unknown = usable[column].null_count()
    if usable.height >= _LEAST_STEPS and unknown > usable.height / 2:
        return warning(
            f"The action ({name}) is unknown in {unknown / usable.height:.0%} of the usable steps. "
            f'If no entry means that nothing was given, set variables.{name}.empty = "zero".'
        )
    return Notes()


def similar_ids(ids: list[str]) -> Notes:
    """Look for one patient under two spellings."""
    spellings: dict[str, list[str]] = {}
    for name in ids:
        spellings.setdefault(name.casefold().removesuffix(".0").lstrip("0"), []).append(name)
    if alike := [" and ".join(names) for names in spellings.values() if len(names) > 1]:
        return warning(f"These ids are spelt almost alike, and count as different patients: {listed(alike)}.")
    return Notes()
