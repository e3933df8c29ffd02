"""Brings each variable's values into its own unit and range. Glucose in the wrong unit is refused."""

from dataclasses import replace

import polars as pl

from orderlib.cohort.events import FINAL_UNIT, Ledger
from orderlib.cohort.variables import (
    AUTO_UNIT,
    MG_DL,
    MG_DL_PER_MMOL_L,
    MMOL_L,
    PLAUSIBLE_IN,
    Variable,
    known_unit,
    plain_name,
)
from orderlib.errors import InputError
from orderlib.phrases import counted, listed, printable

#: No median of glucose in mg/dL is below this, and none in mmol/L above.
_UNIT_BORDER = 35
#: A day with fewer readings is too short to show its unit.
_DAY_READINGS = 6
#: Some exports write 0.1 mmol/L for "below the sensor's range".
_LOW_MARKER = 0.1 * MG_DL_PER_MMOL_L
#: Fewer values do not show what is far from the others.
_CODE_EVIDENCE = 20

value = pl.col("value")


def in_own_unit(rows: pl.DataFrame, variable: Variable, ledger: Ledger) -> pl.DataFrame:
    """One variable's events, converted. A value out of range becomes unknown."""
    final = pl.col("unit").eq_missing(FINAL_UNIT)
    stated = set(rows["unit"].drop_nulls().unique()) - {FINAL_UNIT}
    factors = _factors(stated, variable, ledger)
    declared = variable.conversions.get(variable.declared_unit or "", 1.0)
    factor = pl.col("unit").cast(pl.String).replace_strict(factors, default=declared, return_dtype=pl.Float64)
    rows = rows.with_columns(factor=pl.when(~final).then(factor * variable.scale))
    if variable.unit == MG_DL and MMOL_L in variable.conversions:
        rows = _checked_glucose(rows, variable)
    rows = rows.with_columns(value * pl.col("factor").fill_null(1.0)).drop("unit", "factor")

    if MMOL_L in variable.conversions:
        marker = (value - _LOW_MARKER).abs() < 0.01
        ledger.count(rows.filter(marker), "repaired", "below-range marker replaced as Low")
        rows = rows.with_columns(pl.when(marker).then(variable.words["low"]).otherwise(value).alias("value"))
    if not variable.conversions and variable.is_reading:
        unit = variable.unit or (min(stated) if len(stated) == 1 else "")
        variable = replace(
            variable, unit=unit, plausible=PLAUSIBLE_IN.get(plain_name(unit), variable.plausible)
        )
    rows = _within_range(rows, variable, ledger)
    _warn_of_codes(rows, variable, ledger)
    return rows


def _warn_of_codes(rows: pl.DataFrame, variable: Variable, ledger: Ledger) -> None:
    """Look for -999 and its kin, far from every other value."""
    is_code = value.abs().is_in([99.0, 999.0, 9999.0, 99999.0, 999999.0])
    low, high = value.filter(~is_code).min(), value.filter(~is_code).max()
    far = (value > high + 2 * (high - low)) | ((value < 0) & (low >= 0))
    if rows.height >= _CODE_EVIDENCE and (coded := rows.filter(is_code & far).height):
        ledger.warn(
            f"{variable.name} has {counted(coded, 'value')} of nines only, far from all others. If that is "
            "a code for no value, list it in the setting missing."
        )


def _factors(stated: set[str], variable: Variable, ledger: Ledger) -> dict[str, float]:
    """The factor for each unit that the files state and that can be converted."""
    usual = {unit: known_unit(unit) or unit for unit in stated}
    if variable.aggregation == "rate" and variable.conversions and "U" in usual.values():
        raise InputError(
            f"The files give {variable.name} in U, an amount, where a rate in U/h is expected. "
            f'If each row is an amount, set variables.{variable.name}.aggregation = "sum".'
        )
    factors = {
        unit: variable.conversions[name] for unit, name in usual.items() if name in variable.conversions
    }
    others = {plain_name(name): name for unit, name in sorted(usual.items()) if unit not in factors}
    if others and variable.conversions and variable.scale == 1:
        ledger.warn(
            f"The files label {variable.name} as {listed(others.values())}, and it was read as "
            f"{variable.declared_unit or variable.unit}. If that is wrong, set "
            f"variables.{variable.name}.scale."
        )
    elif len(others) > 1 and not variable.conversions:
        ledger.warn(
            f"The files give {variable.name} in several units ({listed(others.values())}), and none was "
            "converted. Bring them into one unit."
        )
    return factors


def _checked_glucose(rows: pl.DataFrame, variable: Variable) -> pl.DataFrame:
    """Each patient's readings must be of the size that their unit implies, as a whole and day by day."""
    reading = pl.when((value > 0) & pl.col("factor").is_not_null()).then(value * variable.scale)
    in_mmol = pl.col("factor") > 2 * variable.scale
    day = pl.col("time").dt.date()
    if variable.declared_unit == AUTO_UNIT:
        small = reading.median().over("patient", "file", day) < _UNIT_BORDER
        convert = pl.when(small & ~in_mmol).then(MG_DL_PER_MMOL_L).otherwise(1.0)
        rows = rows.with_columns(pl.col("factor") * convert)
    readings = rows.select("patient", day=day, reading=reading, in_mmol=in_mmol).drop_nulls()
    # The marker for Low is tiny in any unit, and must not pass for a day in mmol/L.
    readings = readings.filter(pl.col("reading") > 1)
    wrong = (pl.col("reading").median() < _UNIT_BORDER) != pl.col("in_mmol").first()
    whole = readings.group_by("patient", "in_mmol").agg(wrong=wrong).filter("wrong")
    by_day = readings.group_by("patient", "in_mmol", "day").agg(wrong=wrong & (pl.len() >= _DAY_READINGS))
    faults = whole if whole.height else by_day.filter("wrong")
    if faults.is_empty():
        return rows

    patients = faults["patient"].unique().sort()
    who = f"patient {printable(patients[0])}" if len(patients) == 1 else f"patients {listed(patients)}"
    looks, side, taken = (MG_DL, "above", MMOL_L) if faults["in_mmol"].any() else (MMOL_L, "below", MG_DL)
    everyone = whole.height == readings["patient"].n_unique()
    raise InputError(
        f"The glucose values of {who} look like {looks}{'' if whole.height else ' on some days'} "
        f"(median {side} {_UNIT_BORDER}), and are being read as {taken}. Correct the unit where the file "
        "states one. Otherwise declare it in a settings file, given with --config:\n\n"
        f'[variables.{variable.name}]\nunit = "{looks if everyone else AUTO_UNIT}"'
        + ("" if everyone else "  # by size, for each patient and day")
    )


def _within_range(rows: pl.DataFrame, variable: Variable, ledger: Ledger) -> pl.DataFrame:
    low, high = variable.range
    outside = ~value.is_between(low, high)
    impossible = rows.filter(outside)
    name, unit = variable.name, f" {printable(variable.unit)}".rstrip()
    if not impossible.is_empty():
        ledger.count(impossible, "dropped", "outside its range")
        ledger.warn(
            f"{name}: dropped {counted(impossible.height, 'value')} outside the possible range of {low:g} to "
            f"{high:g}{unit} ({listed(impossible['patient'].unique().sort())}). Check the unit, or set "
            f"variables.{name}.range."
        )
    unusual = rows.filter(~outside & (value > variable.plausible))
    if not unusual.is_empty():
        ledger.warn(
            f"{name}: kept {counted(unusual.height, 'value')} above {variable.plausible:g}{unit}, which is "
            f"implausible ({listed(unusual['patient'].unique().sort())}). Check the unit and the column."
        )
    if variable.is_reading:
        return rows.filter(~outside.fill_null(False))
    return rows.with_columns(pl.when(~outside).then(value).alias("value"))
