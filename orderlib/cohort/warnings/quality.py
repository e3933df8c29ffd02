"""Warn of poor data that fake or hide memory. The warnings name patients and shares, never a value."""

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

_LEAST_STEPS = 24
#: Zeros are suspicious only if at least this share of the days with entries has a nonzero value.
_USUALLY_NOT_ZERO = 0.7
_ZERO_DAYS = 3

value, patient = pl.col("value"), pl.col("patient")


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
        f"The action ({name}) never varies in {PATIENTS}, so memory of it (an effect of earlier actions) "
        "cannot be detected there. Check that it was recorded, and that its levels suit the doses.",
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
