"""Warnings about data that fakes or hides memory. They name patients and shares, never a value."""

import polars as pl

from orderlib.cohort.events import Ledger
from orderlib.cohort.variables import Variable
from orderlib.phrases import listed

_SCALE_RATIO = 2.5
_AMOUNT_RATIO = 10
_LEAST_STEPS = 24

value, patient = pl.col("value"), pl.col("patient")


def warn_of_other_scales(table: pl.DataFrame, variable: Variable, ledger: Ledger) -> None:
    """Look for patients whose values are a multiple of everyone else's."""
    values = table.select("patient", value=variable.name).drop_nulls()
    if variable.is_measured_state:
        sizes = values.group_by("patient").agg(size=value.median(), spread=value.std(), steps=pl.len())
    else:
        given = values.group_by("patient").agg(size=value.mean(), steps=(value != 0).sum())
        sizes = given.with_columns(spread=pl.lit(0.0))
    sizes = sizes.filter(pl.col("steps") >= _LEAST_STEPS // 2)
    if sizes.height < 2:
        return
    size, usual = pl.col("size"), pl.col("size").quantile(0.5, "lower")
    spread, usual_spread = pl.col("spread"), pl.col("spread").quantile(0.5, "lower")
    limit = _SCALE_RATIO if variable.is_measured_state else _AMOUNT_RATIO
    ratio = size / usual
    apart = (size - usual).abs() > 4 * pl.min_horizontal(spread, usual_spread)
    other_level = (ratio > 0) & ~ratio.is_between(1 / limit, limit) & apart
    other_spread = (spread > _AMOUNT_RATIO * usual_spread) | (spread * _AMOUNT_RATIO < usual_spread)
    if odd := sorted(sizes.filter(other_level | other_spread)["patient"]):
        ledger.warn(
            f"{variable.name} is on another scale in {listed(odd)} than in the other patients. "
            "Check their units, or put them in exclude_patients."
        )


def warn_of_fixed_actions(usable: pl.DataFrame, column: str, name: str, ledger: Ledger) -> None:
    """Look for patients who always get the same action."""
    kinds = usable.drop_nulls(column).group_by("patient").agg(kinds=pl.col(column).n_unique(), steps=pl.len())
    fixed = sorted(kinds.filter(pl.col("kinds") == 1, pl.col("steps") >= _LEAST_STEPS)["patient"])
    if fixed:
        ledger.warn(
            f"The action ({name}) never varies in {listed(fixed)}, so memory of it cannot show there. "
            "Check that it was recorded, and that its levels suit the doses."
        )


def warn_of_few_steps(usable: int, steps: int, states: list[str], ledger: Ledger) -> None:
    if steps >= _LEAST_STEPS and usable < steps / 2:
        ledger.warn(
            f"Only {usable / steps:.0%} of the steps are usable: the others have no entry of "
            f"{listed(states)}. If the states are recorded less often than once a step, set a longer step."
        )


def warn_of_unknown_actions(usable: pl.DataFrame, column: str, name: str, ledger: Ledger) -> None:
    unknown = usable[column].null_count()
    if usable.height >= _LEAST_STEPS and unknown > usable.height / 2:
        ledger.warn(
            f"The action ({name}) is unknown in {unknown / usable.height:.0%} of the usable steps. "
            f'If no entry means that nothing was given, set variables.{name}.empty = "zero".'
        )


def warn_of_similar_ids(ids: list[str], ledger: Ledger) -> None:
    """Look for one patient under two spellings."""
    spellings: dict[str, list[str]] = {}
    for name in ids:
        spellings.setdefault(name.casefold().removesuffix(".0").lstrip("0"), []).append(name)
    if alike := [" and ".join(names) for names in spellings.values() if len(names) > 1]:
        ledger.warn(f"These ids are spelt almost alike, and count as different patients: {listed(alike)}.")
