"""Warnings about data that fakes or hides memory. They name patients and shares, never a value."""

import polars as pl

from orderlib.cohort.events import Ledger
from orderlib.cohort.text import listed, printable
from orderlib.cohort.variables import Variable

#: A stretch counts as filled in when the patient's other readings make it this unlikely.
_CHANCE = 1e-4
#: Real sensors drift smoothly, so only this share of filled-in readings, or one this long, is told.
_FILLED_SHARE = 0.02
_LONG_STRETCH = 36
_SCALE_RATIO = 2.5
_AMOUNT_RATIO = 10
_LEAST_STEPS = 24

value, patient = pl.col("value"), pl.col("patient")


def warn_of_filled_stretches(readings: pl.DataFrame, variable: Variable, ledger: Ledger) -> None:
    """Look for flat and straight stretches in readings that are sorted by patient and time."""
    rows = readings.filter(pl.col("seconds").is_null()).select("patient", "value")
    rows = rows.with_columns(change=pl.when(patient == patient.shift()).then(value.diff()))
    change = pl.col("change")
    # A sensor at its limit is flat for a reason, and a score with few values repeats by nature.
    at_limit = (value == value.min().over("patient")) | (value == value.max().over("patient"))
    varied = value.n_unique().over("patient") >= 15
    tolerance = 0.02 * change.abs()
    rows = rows.with_columns(
        flat=(change == 0) & ~at_limit & varied,
        straight=(change != 0) & ((change - change.shift()).abs() <= tolerance),
    )
    for kind, cause in (("flat", "carried forward"), ("straight", "interpolated")):
        found = _filled_shares(rows.select("patient", filled=pl.col(kind).fill_null(False)))
        if found:
            ledger.warn(
                f"{variable.name} has {kind} stretches that look {cause}: {listed(found)}. Filled-in values "
                "fake memory. Use the readings as measured, and leave the gaps empty."
            )


def _filled_shares(rows: pl.DataFrame) -> list[str]:
    """The patients in whom `filled` comes in runs too long for chance, or holds for most readings."""
    filled, length = pl.col("filled"), pl.col("length")
    runs = rows.with_columns(run=pl.struct("patient", "filled").rle_id())
    runs = runs.group_by("run").agg(patient.first(), filled.first(), length=pl.len())
    readings = length.sum().over("patient")
    # The chance that a run goes on, judged by how many stop after one reading.
    longer = ((filled & (length > 1)).sum().over("patient") + 1) / (filled.sum().over("patient") + 2)
    common = (length * filled).sum().over("patient") / readings
    chance = pl.min_horizontal(pl.max_horizontal(longer, common), 0.6)
    unlikely = filled & (length >= 4) & (chance**length < _CHANCE)
    shares = (
        runs.with_columns(unlikely=unlikely)
        .group_by("patient")
        .agg(
            readings=length.sum(),
            overall=(length * filled).sum() / length.sum(),
            share=(length * pl.col("unlikely")).sum() / length.sum(),
            longest=(length * pl.col("unlikely")).max(),
        )
    )
    mostly = (pl.col("overall") > 0.45) & (pl.col("readings") >= _LEAST_STEPS)
    told = shares.filter(mostly | (pl.col("share") >= _FILLED_SHARE) | (pl.col("longest") >= _LONG_STRETCH))
    told = told.select("patient", pl.when(mostly).then("overall").otherwise("share")).sort("patient")
    return [f"{printable(who, 40)} ({max(share, 0.01):.0%})" for who, share in told.iter_rows()]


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
    kinds = usable.group_by("patient").agg(kinds=pl.col(column).n_unique(), steps=pl.len())
    fixed = sorted(kinds.filter(pl.col("kinds") == 1, pl.col("steps") >= _LEAST_STEPS)["patient"])
    if fixed:
        ledger.warn(
            f"The action ({name}) never varies in {listed(fixed)}, so memory of it cannot show there. "
            "Check that it was recorded, and that its levels suit the doses."
        )


def warn_of_similar_ids(ids: list[str], ledger: Ledger) -> None:
    """Look for one patient under two spellings."""
    spellings: dict[str, list[str]] = {}
    for name in ids:
        spellings.setdefault(name.casefold().removesuffix(".0").lstrip("0"), []).append(name)
    if alike := [" and ".join(names) for names in spellings.values() if len(names) > 1]:
        ledger.warn(f"These ids are spelt almost alike, and count as different patients: {listed(alike)}.")
