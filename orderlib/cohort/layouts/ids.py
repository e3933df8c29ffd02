"""Assign each row a patient id, from a column or from the name of its sheet, folder or file."""

import polars as pl

from orderlib.cohort.cells.times import looks_like_time
from orderlib.cohort.events import FLOAT_ID, STAY_MARK
from orderlib.cohort.files.datafile import DataFile
from orderlib.cohort.files.sheet import FILE_NUMBER, PLACES_IN_FILE, Sheet, cell
from orderlib.cohort.layouts.columns import PATIENT_HINT, PATIENTS, Layout
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.table_settings import name_pattern
from orderlib.cohort.variables import names_source
from orderlib.phrases import printable


def patient_of(sheet: Sheet, layout: Layout, settings: CohortSettings) -> pl.Expr:
    """Each row's id: from its cell, or from the name of its sheet, folder or file."""
    if settings.file_pattern and layout.format != PATIENTS:
        named = [_named_ids(file, settings.file_pattern) for file in sheet.every_file]
        if all(named):
            return pl.lit(pl.Series(named)).gather(FILE_NUMBER)
        if any(named) or layout.patient is None:
            raise sheet.origin.file.error(
                f'its name does not fit file_pattern = "{printable(settings.file_pattern)}", and it has no '
                "column of ids. Correct the pattern, or list the file in ignore_files."
            )
    if layout.patient is not None:
        # '-7 and ="007" are how exports, and our own CSV, keep an id as text in a spreadsheet.
        ids = cell(layout.patient).str.normalize("NFC")
        ids = ids.str.replace(r"^'([-=+@])", "${1}").str.replace(r'^="(\w+)"$', "${1}")
        return ids.str.replace(FLOAT_ID, "${1}")
    if layout.person is not None:
        return pl.lit(layout.person)
    file = sheet.origin.file
    if layout.waves and not settings.patient_from:  # Each row is a person.
        stems = pl.Series(
            [f"{each.plain.with_suffix('')}{sheet.name and '/'}{sheet.name}:" for each in sheet.every_file]
        )
        return pl.lit(stems).gather(FILE_NUMBER) + (pl.col("place").cast(pl.Int64) % PLACES_IN_FILE).cast(
            pl.String
        )
    for index, name in enumerate(sheet.header) if settings.patient_column else ():
        if (
            names_source(name, settings.patient_column or "")
            and sheet.column(index).drop_nulls().n_unique() > 1
        ):
            raise file.error(
                f"patient_column has no effect beside patient_from, and {printable(name)} holds several "
                "ids, which patient_from would blend into one patient. Remove one of the two settings."
            )
    if settings.patient_from == "sheet" and sheet.name:
        return pl.lit(sheet.name.strip())
    if settings.patient_from is None:
        _refuse_hidden_ids(sheet, layout)
    names = [
        each.plain.parent.name or each.path.resolve().parent.name
        if settings.patient_from == "folder"
        else each.plain.stem
        for each in sheet.every_file
    ]
    return pl.lit(pl.Series(names)).gather(FILE_NUMBER)


def _named_ids(file: DataFile, pattern: str) -> str | None:
    """The person's id in a file's name, with the stay's if the pattern has one."""
    names = (file.plain.with_suffix(""), file.plain)
    match = next(filter(None, (name_pattern(pattern).fullmatch(str(name)[-300:]) for name in names)), None)
    return match and STAY_MARK.join(filter(None, (match["patient"], match.groupdict().get("stay"))))


def _refuse_hidden_ids(sheet: Sheet, layout: Layout) -> None:
    """Refuse a file with an unread column that looks like ids, as its patients would be merged."""
    unused = sorted(set(range(len(sheet.header))) - layout.used)
    if not unused:
        return
    keys = [cell(index) for index in {*layout.time, layout.variable} if index is not None]
    stamps = pl.struct(keys if layout.time else "place")
    files = sheet.cells.group_by(FILE_NUMBER).agg(
        *((cell(at).null_count() == 0) & cell(at).n_unique().is_between(2, pl.len() // 2) for at in unused),
        repeats=stamps.n_unique() < 0.8 * pl.len(),
        in_blocks=cell(0).rle_id().max() + 1 == cell(0).n_unique(),
        first=cell(0).first(),
    )
    for index in filter(lambda at: files[str(at)].any(), unused):
        name, few = sheet.header[index], files.filter(cell(index))
        in_blocks = index == 0 and not all(map(looks_like_time, few.filter("in_blocks")["first"].unique()))
        if PATIENT_HINT.search(name) or few["repeats"].any() or in_blocks:
            raise sheet.origin.file.error(
                f"no column is known to hold the patient, and {printable(name)} may hold ids. Set "
                f'patient_column = "{printable(name)}", or patient_from = "file" if the whole file is about '
                "one patient."
            )
