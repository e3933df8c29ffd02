"""Convert each variable's values to one unit and check their range. Units are never mixed."""

import re
from dataclasses import dataclass, field, replace

import polars as pl

from orderlib.cohort.events import FINAL_UNIT
from orderlib.cohort.measures import conversion, measure
from orderlib.cohort.notes import (
    NUMBER,
    PATIENTS,
    Noted,
    Notes,
    dropped,
    repaired,
    total,
    warning,
    warning_of,
)
from orderlib.cohort.settings import variable_key
from orderlib.cohort.variables import (
    AUTO_UNIT,
    MG_DL,
    MG_DL_PER_MMOL_L,
    MMOL_L,
    Variable,
    known_unit,
    plain_name,
)
from orderlib.errors import InputError
from orderlib.phrases import listed, printable

#: No median of glucose in mg/dL is below this, and none in mmol/L above.
_UNIT_BORDER = 35
#: A day with fewer readings is too short to show its unit.
_DAY_READINGS = 6
#: Some exports write 0.1 mmol/L for "below the sensor's range".
_LOW_MARKER = 0.1 * MG_DL_PER_MMOL_L
#: Sources under an unknown label may share a unit if their medians differ by less than this factor.
_ALIKE_SIZES = 1.5
_NO_UNIT = {plain_name(FINAL_UNIT), "", "-", "unk", "unknown", "na", "none", "null"}
_PER_HOUR = re.compile(r"/ ?(h|hr|hour)$", re.I)
_SAME = (1.0, 0.0)

value = pl.col("value")


@dataclass(frozen=True)
class OwnUnit:
    """A variable's unit in the whole cohort, and the conversion to it from each unit that the files state."""

    name: str = ""
    #: The unit shown for its column. It is empty where a scale or a rate has changed the unit.
    shown: str = ""
    #: For a variable of the preset, a factor. For one of the user's, a factor and an offset.
    factors: dict[str, float] = field(default_factory=dict)
    changes: dict[str, tuple[float, float]] = field(default_factory=dict)
    #: The unit that `changes` lead to, as the files or the settings spell it.
    target: str = ""


def unit_counts(events: pl.DataFrame) -> pl.DataFrame:
    """For each variable and stated `unit`, the number of its `values` and their median `size`."""
    counts = (
        events.drop_nulls("value")
        .group_by("variable", "unit")
        .agg(values=pl.len(), size=value.abs().median())
    )
    return counts.cast({pl.Categorical: pl.String})


def own_units(counts: pl.DataFrame, variables: tuple[Variable, ...]) -> tuple[dict[str, OwnUnit], Notes]:
    """Each variable's unit, from the `unit_counts` of all groups of patients."""
    found = {each.name: _own_unit(counts.filter(variable=each.name), each) for each in variables}
    return {name: unit for name, (unit, _) in found.items()}, total(notes for _, notes in found.values())


def _own_unit(counts: pl.DataFrame, variable: Variable) -> tuple[OwnUnit, Notes]:
    if variable.category or (variable.aggregation == "count" and not variable.conversions):
        return OwnUnit(variable.unit), Notes()
    if variable.conversions:
        factors, notes = _factors(counts, variable)
        return OwnUnit(variable.unit, factors=factors), notes
    stated = _stated(counts)
    unknown = _unknown_units(stated, variable)
    unit, notes = _commonest_unit(counts, stated, variable)
    is_plain = variable.scale == 1 and variable.aggregation != "rate"
    return replace(unit, shown=unit.name if is_plain else ""), unknown + notes


def in_own_unit(rows: pl.DataFrame, variable: Variable, own: OwnUnit) -> Noted:
    """One variable's events, converted. A value out of range becomes unknown.

    For the warnings, `written` keeps the value as it was, and `stated` whether it had a unit.
    """
    rows = rows.with_columns(written=value, stated=pl.col("unit").is_not_null())
    if variable.category:
        return rows, Notes()
    label, notes = pl.col("unit").cast(pl.String), Notes()
    for stated, (times, offset) in own.changes.items():
        cause = f"converted from {printable(stated)} to {printable(own.target)}"
        notes += repaired(rows.filter(label == stated, value.is_not_null()), cause)
        rows = rows.with_columns(value=pl.when(label == stated).then(value * times + offset).otherwise(value))
    declared = variable.conversions.get(variable.declared_unit or "", 1.0)
    factor = label.replace_strict(own.factors, default=declared, return_dtype=pl.Float64)
    rows = rows.with_columns(factor=pl.when(label.ne_missing(FINAL_UNIT)).then(factor * variable.scale))
    if variable.unit == MG_DL and MMOL_L in variable.conversions:
        rows = _checked_glucose(rows, variable)
    rows = rows.with_columns(value * pl.col("factor").fill_null(1.0)).drop("unit", "factor")

    if MMOL_L in variable.conversions:
        marker = (value - _LOW_MARKER).abs() < 0.01
        notes += repaired(rows.filter(marker), "below-range marker replaced as Low")
        rows = rows.with_columns(pl.when(marker).then(variable.words["low"]).otherwise(value).alias("value"))
    rows, impossible = _within_range(rows, variable, own.name)
    return rows, notes + impossible


def _stated(counts: pl.DataFrame) -> dict[str, float]:
    """The units that the files state, the commonest first, each with the median size of its values."""
    units = (
        counts.drop_nulls("unit")
        .group_by("unit")
        .agg(len=pl.col("values").sum(), size=pl.col("size").median())
    )
    ranked = units.sort("len", "unit", descending=[True, False]).select("unit", "size")
    return {unit: size for unit, size in ranked.iter_rows() if plain_name(unit) not in _NO_UNIT}


def _commonest_unit(
    counts: pl.DataFrame, stated: dict[str, float], variable: Variable
) -> tuple[OwnUnit, Notes]:
    """Choose the unit of a user-defined variable: the one that its settings name, or else its commonest."""
    known, name, notes = [unit for unit in stated if measure(unit)], variable.name, Notes()
    if not known:
        return OwnUnit(variable.unit or (min(stated) if len(stated) == 1 else "")), notes
    alike = all(conversion(unit, known[0], name) == _SAME for unit in known)
    if alike and variable.scale != 1:  # The scale is the user's own conversion.
        return OwnUnit(variable.unit or known[0]), notes
    is_named = conversion(known[0], variable.unit, name) is not None
    hourly = [unit for unit in known if variable.aggregation == "rate" and _PER_HOUR.search(unit)]
    target = variable.unit if is_named else (hourly or known)[0]
    changes = {unit: change for unit in known if (change := conversion(unit, target, name))}
    if len(changes) < len(known):
        raise _mixed(known, variable)
    if not alike and not is_named and not set(counts["unit"]) <= {*known, FINAL_UNIT}:
        raise InputError(
            f"The files give {name} in {listed(known)}, and some values without a unit. Say which unit "
            f'those are in, such as {variable_key(name)}.unit = "{printable(target)}".'
        )
    changes = {unit: change for unit, change in changes.items() if change != _SAME}
    if changes and not is_named:
        notes = warning(
            f"The files give {name} in {listed(known)}. All were converted to {printable(target)}. "
            f"To choose, set {variable_key(name)}.unit."
        )
    elif measure(variable.unit) and not is_named and variable.aggregation != "rate":
        notes = warning(
            f"The files give {name} in {printable(target)}, which cannot be converted to "
            f"{printable(variable.unit)}, and it was read as it stands. Correct {variable_key(name)}.unit."
        )
    return OwnUnit(variable.unit or target, changes=changes, target=target), notes


def _unknown_units(stated: dict[str, float], variable: Variable) -> Notes:
    """Check labels that are not known units, as in "MAP (cuff)".

    Refuse them if the sizes of their values differ, and otherwise warn.
    """
    labels = {measure(unit) or plain_name(unit): unit for unit in stated}
    unknown = [unit for unit in labels.values() if not measure(unit)]
    if not unknown or len(labels) < 2:
        return Notes()
    known = [unit for unit in stated if measure(unit)]
    sizes = [stated[unit] for unit in (*unknown, *known[:1])]
    if (known or any("/" in unit for unit in unknown)) and max(sizes) > _ALIKE_SIZES * min(sizes):
        raise _mixed(list(labels.values()), variable)
    return warning(
        f"The files label {variable.name} in several ways ({listed(labels.values())}), and "
        f"{listed(unknown)} is no known unit. If the units differ, give each source a variable of its own."
    )


def _mixed(units: list[str], variable: Variable) -> InputError:
    return InputError(
        f"The files give {variable.name} in units that cannot be converted into each other: {listed(units)}. "
        f"Keep the sources of one unit in {variable_key(variable.name)}.source and give the others a "
        "variable of their own, or convert them in the files."
    )


def _factors(counts: pl.DataFrame, variable: Variable) -> tuple[dict[str, float], Notes]:
    """The factor for each unit that the files state and that can be converted."""
    usual = {unit: known_unit(unit) or unit for unit in _stated(counts)}
    if variable.aggregation == "rate" and "U" in usual.values():
        raise InputError(
            f"The files give {variable.name} in U, an amount, where a rate in U/h is expected. "
            f'If each row is an amount, set variables.{variable.name}.aggregation = "sum".'
        )
    factors = {
        unit: variable.conversions[name] for unit, name in usual.items() if name in variable.conversions
    }
    kinds = {measure(name) for name in usual.values()} - {None}
    if variable.scale == 1 or len(kinds) > 1:  # Otherwise the scale is the user's own conversion.
        for unit in usual.keys() - factors.keys():
            if change := conversion(unit, variable.unit, variable.name):
                factors[unit] = change[0]
    others = {plain_name(name): name for unit, name in sorted(usual.items()) if unit not in factors}
    if len(kinds) > 1 and any(map(measure, others.values())):
        raise _mixed(list(usual), variable)
    if others and variable.scale == 1:
        return factors, warning(
            f"The files label {variable.name} as {listed(others.values())}, and it was read as "
            f"{variable.declared_unit or variable.unit}. If that is wrong, set "
            f"variables.{variable.name}.scale."
        )
    return factors, Notes()


def _checked_glucose(rows: pl.DataFrame, variable: Variable) -> pl.DataFrame:
    """Check that the size of each patient's glucose readings fits their unit, overall and day by day."""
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


def _within_range(rows: pl.DataFrame, variable: Variable, unit: str) -> Noted:
    low, high = variable.range
    outside = ~value.is_between(low, high)
    impossible = rows.filter(outside)
    name, unit = variable.name, f" {printable(unit)}".rstrip()
    notes = dropped(impossible, "outside its range") + warning_of(
        impossible,
        f"{name}: dropped {NUMBER} outside the possible range of {low:g} to {high:g}{unit} ({PATIENTS}). "
        f"Check the unit, or set variables.{name}.range.",
    )
    if variable.is_reading:
        return rows.filter(~outside.fill_null(False)), notes
    return rows.with_columns(pl.when(~outside).then(value).alias("value")), notes
