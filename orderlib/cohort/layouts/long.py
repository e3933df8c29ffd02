"""Read the events of a long table, such as MEDS, in which each row names its variable."""

import polars as pl

from orderlib.cohort.files.sheet import cell
from orderlib.cohort.layouts.columns import feeds_named, name_and_unit, stated_unit
from orderlib.cohort.layouts.entries import counted_as_one, long_entries, parsed_values
from orderlib.cohort.layouts.plans import Table
from orderlib.cohort.notes import Noted, dropped
from orderlib.cohort.variables import GLUCOSE

_NUMBER = r"^[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?$"
#: MEDS has no number for a result such as <0.1, and keeps it as text.
_BEYOND_LIMIT = r"^[<>≤≥]=? ?[-+]?[\d.,]*\d$"


def unread_codes(rows: pl.DataFrame, table: Table) -> dict[str, int]:
    """The codes that stand for no variable, each with how many of its rows hold a number."""
    code, value = cell(table.layout.variable), cell(table.layout.value)
    codes = (
        rows.select(code=code, number=value.str.contains(_NUMBER)).drop_nulls("code").group_by("code").sum()
    )
    return {name: numbers for name, numbers in codes.iter_rows() if not feeds_named(name, table.plan.feeds)}


def long_events(rows: pl.DataFrame, table: Table) -> Noted:
    sheet, layout, plan = table.sheet, table.layout, table.plan
    variables = plan.variables
    rows = rows.with_columns(code=cell(layout.variable))
    nameless = rows.filter(pl.col("code").is_null() & cell(layout.value).is_not_null())
    if not nameless.is_empty():
        raise sheet.origin.error(nameless["place"][0], "the row names no variable. Fill it in on every row.")
    codes = rows["code"].drop_nulls().unique().sort()
    meanings = pl.DataFrame(
        [
            (code, feed.name, stated_unit(code) or feed.unit, plan.feeds.index(feed))
            for code in codes
            for feed in feeds_named(code, plan.feeds)
        ],
        schema={"code": pl.String, "variable": pl.String, "code_unit": pl.String, "feed": pl.Int32},
        orient="row",
    )
    unread = rows.join(meanings, on="code", how="anti").drop_nulls("code")
    notes = dropped(unread, "not named in the settings", "other variables")
    rows, unselected = long_entries(
        rows.join(meanings, on="code", maintain_order="left"), sheet, layout, plan
    )
    header_unit = None if layout.value is None else name_and_unit(sheet.header[layout.value])[1]
    header_unit_of_glucose = pl.when(pl.col("variable") == GLUCOSE.name).then(pl.lit(header_unit, pl.String))
    # MEDS keeps words apart from numbers, and most of them are free text.
    words = [f"{name} {word}" for name, variable in variables.items() for word in variable.words]
    is_word = (pl.col("variable") + " " + cell(layout.text).str.to_lowercase()).is_in(words)
    is_word |= pl.col("variable").is_in([name for name, variable in variables.items() if variable.category])
    is_word |= cell(layout.text).str.contains(_BEYOND_LIMIT)
    # In GENDER//F the code is the value.
    by_code = [name for name, each in variables.items() if each.category and "*" in "".join(each.sources)]
    code_as_label = pl.when(pl.col("variable").is_in(by_code)).then(pl.col("code").str.extract(r"//(.+)$"))
    rows = rows.select(
        *("patient", "variable", "place", "time", "zoned", "end", "factor"),
        text=pl.coalesce("text", pl.when(is_word).then(cell(layout.text)), code_as_label),
        unit=pl.coalesce(cell(layout.unit), "code_unit", header_unit_of_glucose),
    )
    rows, spelt = parsed_values(counted_as_one(rows, variables), variables, sheet.origin, plan.settings)
    return rows, notes + unselected + spelt
