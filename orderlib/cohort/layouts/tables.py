"""Long and wide tables, MEDS and GluPredKit among them, in any file that holds a table."""

from datetime import timedelta

import polars as pl

from orderlib.cohort.cells.numbers import parse_values
from orderlib.cohort.cells.precision import coarse_times
from orderlib.cohort.cells.times import parse_times
from orderlib.cohort.events import Events, Ledger, as_events
from orderlib.cohort.files.datafile import DataFile
from orderlib.cohort.files.decoding import LEGACY_ENCODING
from orderlib.cohort.files.formats import read_sheets
from orderlib.cohort.files.sheet import Sheet
from orderlib.cohort.layouts.advice import unknown_layout
from orderlib.cohort.layouts.columns import (
    GLUPREDKIT,
    WIDE,
    Columns,
    Layout,
    LayoutError,
    name_and_unit,
    stated_unit,
    variables_named,
)
from orderlib.cohort.layouts.rows import cell, time_cells, timed_rows
from orderlib.cohort.layouts.stays_and_beeps import row_marks, without_untimed
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.variables import GLUCOSE, Variable
from orderlib.phrases import counted, listed

_GLUPREDKIT_ROW = timedelta(minutes=5)
_INSULIN = Variable("total insulin")
#: GluPredKit's own bookkeeping, and the columns that `check --hourly` derives.
_NOT_DATA = ("is_test", "date_utc", "insulin_type", "action", "glucose_readings")


def laid_out(sheets: list[Sheet], columns: Columns) -> list[tuple[Sheet, Layout]]:
    """The sheets whose layout is known. Raises InputError where there is none."""
    known, unknown = [], []
    for sheet in sheets:
        try:
            known.append((sheet, columns.layout(sheet.header)))
        except LayoutError as cause:
            unknown.append((sheet, str(cause)))
    if not known:
        raise unknown_layout(*max(unknown, key=lambda pair: pair[0].cells.height * len(pair[0].header)))
    return known


def read_table(file: DataFile, settings: CohortSettings) -> Events:
    """The events of one file."""
    columns, ledger = Columns(settings), Ledger()
    sheets = read_sheets(file, settings, columns.score)
    known = laid_out(sheets, columns)
    if unread := {sheet.name for sheet in sheets} - {sheet.name for sheet, _ in known}:
        ledger.warn(f"{file.name}: sheets of no known layout were not read: {listed(sorted(unread))}.")
    if sum(layout.patient is None for _, layout in known) > 1 and settings.patient_from is None:
        raise file.error(
            'several sheets hold data and no patient column. Set patient_from = "sheet" if each is one '
            "patient's, or patient_from = \"file\" if all are the same patient's."
        )
    if all(sheet.cells.is_empty() for sheet, _ in known):
        raise file.error("the table has a header and no rows. Copy it again, or remove it.")

    tables = []
    for sheet, layout in known:
        rows = timed_rows(sheet, layout, settings, ledger)
        read = _wide if layout.columns else _long
        events = read(rows, sheet, layout, settings, ledger)
        _warn_of_sheet(sheet, layout, rows, events["label"], ledger)
        events = without_untimed(events, file.name, settings, ledger)
        tables.append(row_marks(rows, settings))
        tables.append(as_events(events.with_columns(file=pl.lit(sheet.name))))
    return Events(known[0][1].format, pl.concat(tables), ledger)


def _warn_of_sheet(
    sheet: Sheet, layout: Layout, rows: pl.DataFrame, labels: pl.Series, ledger: Ledger
) -> None:
    name = sheet.origin.file.name
    texts = (each.cast(pl.String) for each in (rows["patient"], labels))
    if sheet.assumed_encoding and any(each.str.contains(r"[^\x00-\x7f]").any() for each in texts):
        ledger.warn(
            f"{name} is not UTF-8, so {LEGACY_ENCODING} was assumed. "
            "If ids or labels look wrong, set encoding."
        )
    short = rows.filter(pl.col("place").is_in(sheet.short_lines)).drop_nulls("time")["place"]
    if not short.is_empty():
        ledger.warn(
            f"{name} has {counted(len(short), 'row')} with fewer fields than the header, first on line "
            f"{short[0]}. The last cells were taken as empty; check that no value has slipped."
        )
    unused = [
        label for at, label in enumerate(sheet.header) if at not in layout.used and label not in _NOT_DATA
    ]
    if any(unused):
        ledger.warn(f"Columns that no variable names were not read: {listed(filter(None, unused))}.")


def _long(
    rows: pl.DataFrame, sheet: Sheet, layout: Layout, settings: CohortSettings, ledger: Ledger
) -> pl.DataFrame:
    variables = {variable.name: variable for variable in settings.all_variables()}
    rows = rows.with_columns(code=cell(layout.variable))
    nameless = rows.filter(pl.col("code").is_null() & cell(layout.value).is_not_null())
    if not nameless.is_empty():
        raise sheet.origin.error(nameless["place"][0], "the row names no variable. Fill it in on every row.")
    codes = rows["code"].drop_nulls().unique().sort()
    meanings = pl.DataFrame(
        [
            (code, variable.name, stated_unit(code))
            for code in codes
            for variable in variables_named(code, list(variables.values()))
        ],
        schema=dict.fromkeys(("code", "variable", "code_unit"), pl.String),
        orient="row",
    )
    unread = rows.join(meanings, on="code", how="anti").drop_nulls("code")
    ledger.count(
        unread.with_columns(variable=pl.lit("other variables")), "dropped", "not named in the settings"
    )
    ledger.unread.update(unread["code"].unique())

    rows = rows.join(meanings, on="code", maintain_order="left")
    header_unit = None if layout.value is None else name_and_unit(sheet.header[layout.value])[1]
    header_unit_of_glucose = pl.when(pl.col("variable") == GLUCOSE.name).then(pl.lit(header_unit, pl.String))
    # MEDS keeps words apart from numbers, and most of them are free text.
    words = [f"{name} {word}" for name, variable in variables.items() for word in variable.words]
    is_word = (pl.col("variable") + " " + cell(layout.text).str.to_lowercase()).is_in(words)
    is_word |= pl.col("variable").is_in([name for name, variable in variables.items() if variable.category])
    # In GENDER//F the code is the value.
    by_code = [name for name, each in variables.items() if each.category and "*" in "".join(each.sources)]
    code_as_label = pl.when(pl.col("variable").is_in(by_code)).then(pl.col("code").str.extract(r"//(.+)$"))
    ends = rows.select(time_cells(cell(layout.end))).to_series() if layout.end is not None else None
    rows = rows.select(
        *("patient", "variable", "place", "time", "zoned"),
        text=pl.coalesce(cell(layout.value), pl.when(is_word).then(cell(layout.text)), code_as_label),
        unit=pl.coalesce(cell(layout.unit), "code_unit", header_unit_of_glucose),
    )
    if ends is not None:
        rows = rows.with_columns(
            end=parse_times(ends, rows["place"], sheet.origin, settings.time_format)["time"]
        )
    return parse_values(_counted_as_one(rows, variables), variables, sheet.origin, settings, ledger)


def _counted_as_one(rows: pl.DataFrame, variables: dict[str, Variable]) -> pl.DataFrame:
    """An entry that is only counted may hold anything."""
    names = [name for name, variable in variables.items() if variable.aggregation == "count"]
    return rows.with_columns(
        text=pl.when(pl.col("variable").is_in(names)).then(pl.lit("1")).otherwise("text")
    )


def _wide(
    rows: pl.DataFrame, sheet: Sheet, layout: Layout, settings: CohortSettings, ledger: Ledger
) -> pl.DataFrame:
    variables = {variable.name: variable for variable in (*settings.all_variables(), _INSULIN)}
    if not _shares_stamps(rows, sheet, layout, settings):
        rows = _without_copied_rows(rows, sheet, layout, variables, ledger)
    shift = _closed_interval(rows, layout, settings, ledger)
    rows = rows.with_columns(pl.col("time") - shift)
    columns = layout.columns | ({} if layout.insulin is None else {layout.insulin: _INSULIN.name})
    parts = []
    for index, name in columns.items():
        unit = pl.lit(stated_unit(sheet.header[index]), pl.String)
        if name == GLUCOSE.name or len(columns) == 1:
            unit = pl.coalesce(cell(layout.unit), unit)
        part = rows.select(
            "patient", "place", "time", "zoned", variable=pl.lit(name), text=cell(index), unit=unit
        )
        if variables[name].aggregation == "count":
            part = _counted_as_one(part.drop_nulls("text"), variables)
        parts.append(part)
    cells = parse_values(pl.concat(parts), variables, sheet.origin, settings, ledger)
    if layout.insulin is not None:
        cells = _split_insulin(cells, set(columns.values()), ledger)

    events = [as_events(cells.filter(pl.col("value").is_not_null() | pl.col("label").is_not_null()))]
    for (name,), column in cells.partition_by("variable", as_dict=True).items():
        blanks = column.filter(pl.col("value").is_null()).drop_nulls("time")
        if variables[str(name)].aggregation == "rate":
            if layout.format == GLUPREDKIT:  # Each row has a rate of its own.
                events.append(as_events(blanks))
        elif variables[str(name)].empty != "unknown" and (column["value"] == 0).sum() > blanks.height:
            # Where "nothing" is written as 0, an empty cell means "not known".
            events.append(as_events(blanks.with_columns(end="time", unrecorded=True)))
    return pl.concat(events)


def _shares_stamps(rows: pl.DataFrame, sheet: Sheet, layout: Layout, settings: CohortSettings) -> bool:
    """Whether the times are so coarse that different rows share one. Then equal rows may do so too."""
    if not rows.select(coarse_times(settings)).item():
        return False
    others = (cell(at) for at in range(len(sheet.header)) if at not in layout.time and sheet.header[at])
    timed = rows.drop_nulls("time")
    return timed.select("patient", "time", *others).n_unique() > timed.n_unique(["patient", "time"])


def _without_copied_rows(
    rows: pl.DataFrame, sheet: Sheet, layout: Layout, variables: dict[str, Variable], ledger: Ledger
) -> pl.DataFrame:
    """A row that repeats another cell for cell, reading and all, is a copy and not a second dose."""
    if not rows.select(pl.struct("patient", "time").is_duplicated().any()).item():
        return rows
    readings = [
        cell(at).is_not_null() for at, name in layout.columns.items() if variables[name].is_measured_state
    ]
    others = (cell(at) for at in range(len(sheet.header)) if at not in layout.time and sheet.header[at])
    copy = pl.any_horizontal(readings or [False]) & ~pl.struct("time", *others).is_first_distinct()
    copies = rows.filter(copy)
    for index, name in layout.columns.items():
        filled = copies.filter(cell(index).is_not_null())
        ledger.count(filled.with_columns(variable=pl.lit(name)), "dropped", "equal copy")
    return rows.filter(~copy)


def _closed_interval(
    rows: pl.DataFrame, layout: Layout, settings: CohortSettings, ledger: Ledger
) -> timedelta:
    """The length of the interval that each row's stamp closes; zero where stamps open theirs."""
    time = pl.col("time")
    if settings.stamps == "start" or (settings.stamps is None and layout.format == WIDE):
        return timedelta(0)
    if settings.stamps == "end":
        spacing = rows.select(time.diff().over("patient", order_by="time")).filter(time > timedelta(0))
        return spacing.select(time.mode().min()).item() or timedelta(0)
    if not rows.select((time == time.dt.truncate(_GLUPREDKIT_ROW)).all()).item():
        return timedelta(0)
    ledger.warn(
        "As in GluPredKit, each row is taken to describe the five minutes before its stamp. "
        'If the table is not GluPredKit\'s, set stamps = "start".'
    )
    return _GLUPREDKIT_ROW


def _split_insulin(cells: pl.DataFrame, present: set[str], ledger: Ledger) -> pl.DataFrame:
    """GluPredKit's `insulin` is bolus + basal / 12. It fills in whichever is missing, and wins over basal."""
    names = (_INSULIN.name, "bolus", "basal")
    rows = cells.filter(pl.col("variable") == _INSULIN.name).select("patient", "place", "time", "zoned")
    for name in names:
        values = (
            cells.filter(pl.col("variable") == name).group_by("place").agg(pl.col("value").max().alias(name))
        )
        rows = rows.join(values, on="place", how="left")
    insulin, bolus, basal = (pl.col(name) for name in names)
    if "bolus" not in present:
        if "basal" not in present:
            ledger.warn(
                "The table has total insulin and no bolus column, so the bolus includes basal insulin."
            )
        left_over = (insulin - basal.fill_null(0) / 12).clip(lower_bound=0)
        rows = rows.with_columns(bolus=pl.when(left_over.abs() < 0.005).then(0.0).otherwise(left_over))
    else:
        implied = (insulin - bolus.fill_null(0)) * 12
        differs = (implied >= 0) & ((implied - basal).abs() > 0.06).fill_null(True)
        rows = rows.with_columns(basal=pl.when(differs).then(implied).otherwise(basal))
    derived = rows.unpivot(["bolus", "basal"], index=["patient", "place", "time", "zoned"])
    return pl.concat([cells.filter(~pl.col("variable").is_in(names)), derived], how="diagonal")
