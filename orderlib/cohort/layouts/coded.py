"""Handle the error cells, missing-value codes and value labels of workbooks and statistical files."""

from dataclasses import replace

import polars as pl

from orderlib.cohort.files.sheet import Sheet
from orderlib.cohort.layouts.columns import Layout
from orderlib.cohort.notes import Notes, dropped, total, warning
from orderlib.cohort.settings import CohortSettings, variable_key
from orderlib.phrases import counted, listed, printable


def with_labels(sheet: Sheet, layout: Layout, settings: CohortSettings) -> tuple[Sheet, Notes]:
    """Replace the codes of ids, names, units and categories by their labels. Scores keep their numbers."""
    variables = {variable.name: variable for variable in settings.all_variables()}
    cells, notes = sheet.cells, Notes()
    for at, labels in sheet.labels.items():
        column, variable = sheet.column(at), variables.get(layout.columns.get(at, ""))
        codes = sorted(labels.keys() & set(column.unique()))
        if at == layout.patient:  # A label that two codes share would make one patient of two.
            wanted = len({labels.get(code, code) for code in column.unique()}) == column.n_unique()
        else:
            wanted = at in (layout.variable, layout.unit) or bool(variable and variable.category)
        if wanted:
            cells = cells.with_columns(column.replace(labels))
        elif variable and codes and variable.category is None:
            notes += warning(
                f"{printable(sheet.header[at])} has labels for {counted(len(codes), 'code')} "
                f"({listed((labels[code] for code in codes), 4)}), and was read as numbers. If they have no "
                f"order, set {variable_key(variable.name)}.category = true. If a code means no answer, list "
                "it in the setting missing."
            )
    return replace(sheet, cells=cells), notes


def blank_counts(sheet: Sheet, layout: Layout, rows: pl.DataFrame) -> Notes:
    """Count the error cells and missing-value codes in the columns that are read.

    `rows` must have `patient`.
    """
    return total(
        dropped(
            rows.filter(pl.col("place").is_in(blank.places)).unique("place"),
            blank.cause,
            layout.columns.get(blank.column, sheet.header[blank.column]),
        )
        for blank in sheet.blanks
        if blank.column in layout.used and blank.column != layout.patient
    )
