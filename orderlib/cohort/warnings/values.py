"""Warn of doubtful values of one variable, after they have been converted to its unit and range."""

import polars as pl

from orderlib.cohort.notes import NUMBER, PATIENTS, Notes, total, warning_of
from orderlib.cohort.settings import variable_key
from orderlib.cohort.variables import PLAUSIBLE_IN, Variable, plain_name
from orderlib.cohort.warnings.missing_codes import missing_codes
from orderlib.cohort.warnings.scales import odd_sizes
from orderlib.cohort.warnings.twice import recorded_twice
from orderlib.phrases import printable

#: Values without a unit are suspected of being in another unit if the medians differ by this factor.
_OTHER_SIZE = 1.5

value = pl.col("value")


def doubtful_values(rows: pl.DataFrame, variable: Variable, unit: str) -> Notes:
    """Collect the warnings. `rows` also has each value as `written`, and whether its unit was `stated`."""
    if variable.category:
        return Notes()
    rows = rows.drop_nulls("value")
    return total(
        [
            _implausible(rows, variable, unit),
            missing_codes(rows.select("patient", value="written"), variable),
            odd_sizes(rows, variable, unit),
            _unlike_the_stated(rows, variable, unit),
            recorded_twice(rows, variable),
        ]
    )


def _implausible(rows: pl.DataFrame, variable: Variable, unit: str) -> Notes:
    most = variable.plausible
    if not variable.conversions and variable.is_reading:
        most = PLAUSIBLE_IN.get(plain_name(unit), most)
    limit = f"{most:g} {printable(unit)}".rstrip()
    return warning_of(
        rows.filter(value > most),
        f"{variable.name}: kept {NUMBER} above {limit}, which is implausible ({PATIENTS}). "
        "Check the unit and the column.",
    )


def _unlike_the_stated(rows: pl.DataFrame, variable: Variable, unit: str) -> Notes:
    """Warn if values without a unit differ in size from the rest. Often only an unusual unit is written."""
    if variable.unit or not unit:
        return Notes()
    stated, bare = value.filter("stated").median(), value.filter(~pl.col("stated"))
    beyond = ~stated.is_between(bare.min(), bare.max())
    unlike = beyond & ~(stated / bare.median()).is_between(1 / _OTHER_SIZE, _OTHER_SIZE)
    return warning_of(
        rows.filter(~pl.col("stated") & unlike),
        f"{variable.name} has {NUMBER} without a unit ({PATIENTS}), of another size than those in "
        f"{printable(unit)}. Say which unit they are in, with {variable_key(variable.name)}.unit.",
    )
