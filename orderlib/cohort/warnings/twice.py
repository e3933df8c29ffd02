"""Find amounts that were recorded twice, by two devices or in two uploads, and so were added up."""

from datetime import timedelta

import polars as pl

from orderlib.cohort.notes import NUMBER, PATIENTS, Notes, warning_of
from orderlib.cohort.variables import Variable

#: Two records of one event are at most this far apart, and several times nearer than the next event.
_NEAR, _NEARER = timedelta(minutes=15), 3
#: Two devices agree on an amount to within this share.
_ALIKE = 0.2
#: Some entries look paired by chance, but fewer than this share, and not this many in a row.
_SHARE, _IN_A_ROW = 0.3, 12
_LEAST_ENTRIES = 4

patient, time, end, value = pl.col("patient"), pl.col("time"), pl.col("end"), pl.col("value")


def recorded_twice(rows: pl.DataFrame, variable: Variable) -> Notes:
    """Warn of amounts or drips that seem to be duplicates.

    `rows` is sorted by patient, time, end and value.
    """
    if not (variable.aggregation == "sum" or variable.is_drip):
        return Notes()
    given = rows.filter(value > 0, end.is_not_null() | (variable.aggregation == "sum"))
    gap = pl.when(patient == patient.shift()).then(time - time.shift())
    same = (gap == timedelta(0)) & end.eq_missing(end.shift()) & (value == value.shift())
    alike = (value - value.shift()).abs() <= _ALIKE * pl.max_horizontal(value, value.shift())
    isolated = (_NEARER * gap < pl.min_horizontal(gap.shift(), gap.shift(-1))) & (gap <= _NEAR)
    overlaps = _overlaps(end.cum_max().forward_fill().shift().over("patient"))
    if variable.role == "action" or variable.is_drip:  # Two infusions may well run side by side.
        overlaps &= alike & (gap <= _NEAR) & ((end - end.shift()).abs() <= _NEAR)
    given = given.with_columns(
        same=same.fill_null(False), again=(same | (alike & isolated) | overlaps).fill_null(False)
    )
    again, paired = pl.col("again"), pl.col("paired")
    if not given["again"].any():
        return Notes()
    given = given.with_columns(paired=again | again.shift(-1, fill_value=False))
    given = given.with_columns(run=pl.struct(patient, paired).rle_id())
    often = ((paired.sum() >= _LEAST_ENTRIES) & (paired.mean() > _SHARE)).over("patient")
    # Under a date alone, two equal doses are ordinary. So is one fluid through two lines.
    copied = pl.col("same") & ~pl.col("coarse") & (not variable.is_drip)
    return warning_of(
        given.filter(again & (often | copied | (pl.len().over("run") >= _IN_A_ROW))),
        f"{variable.name} has {NUMBER} that may be recorded twice ({PATIENTS}): each repeats or "
        "overlaps the one before, and they were added up. If two devices recorded them, choose one with "
        "keep_rows. If they are copies, remove them.",
        "amount",
    )


def _overlaps(covered_until: pl.Expr) -> pl.Expr:
    """Whether earlier entries cover over half of an entry's interval."""
    return 2 * (covered_until - time) > end - time
