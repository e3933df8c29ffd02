"""Read each row's stay, and the times of numbered steps such as a diary's prompts (beeps)."""

import polars as pl

from orderlib.cohort.cells.times import parse_times
from orderlib.cohort.events import GRID_ORIGIN, STAY_MARK, TIME
from orderlib.cohort.files.sheet import Sheet
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.variables import ROW_MARK, names_source
from orderlib.phrases import printable

#: A beep's number is stored as the minutes after midnight of its day, which limits its range.
_BEEPS = (0, 24 * 60 - 1)
_DAYS = (-100_000, 1_000_000)


def stay_index(sheet: Sheet, settings: CohortSettings) -> int | None:
    """The column of stays. A table may lack it: its rows then go to a stay by their times."""
    name = settings.stay_column
    return next((at for at, label in enumerate(sheet.header) if name and names_source(label, name)), None)


def with_stays(rows: pl.DataFrame, sheet: Sheet, settings: CohortSettings) -> pl.DataFrame:
    """Append the stay's id to `patient` in the rows that name a stay."""
    index = stay_index(sheet, settings)
    if index is None:
        return rows
    stay = pl.col(str(index)).str.strip_suffix(".0")  # A column of numbers with blanks is saved as floats.
    stay = pl.when(~stay.str.to_lowercase().is_in(["na", "nan", "null"])).then(stay)
    return rows.with_columns(patient=pl.concat_str("patient", stay, separator=STAY_MARK, ignore_nulls=True))


def are_counted(rows: pl.DataFrame, sheet: Sheet, columns: tuple[int, ...], settings: CohortSettings) -> bool:
    """Whether the time columns hold step numbers. With a day and a beep, a step is either of the two."""
    if settings.counts_steps:
        return True
    if len(columns) < 2 or not all(_are_small_numbers(rows[str(index)]) for index in columns):
        return False
    if settings.time_format == "days" and settings.reading_step == "1d":
        return True
    raise sheet.origin.file.error(
        'both columns of time_column hold plain numbers. If they are a day and a beep, set step = "beep", '
        'or step = "1d" with time_format = "days".'
    )


def counted_times(
    rows: pl.DataFrame, sheet: Sheet, columns: tuple[int, ...], settings: CohortSettings
) -> pl.DataFrame:
    """Compute `time`, `zoned` and `dateonly` where steps are beeps or rows.

    A plain number counts as a day.
    """
    lead = rows[str(columns[0])]
    numbered = settings.time_format in (None, "days") and _are_small_numbers(lead)
    if settings.step == "row" and not numbered:
        return parse_times(rows["stamp"], rows["place"], sheet.origin, settings.time_format)
    if settings.step == "row" and len(columns) == 1:
        return parse_times(rows["stamp"], rows["place"], sheet.origin, "days")

    if numbered or len(columns) == 1:
        number = _whole(rows, sheet, columns[0], _DAYS)
        day = pl.select(pl.lit(GRID_ORIGIN, TIME) + pl.duration(days=pl.lit(number))).to_series()
    else:
        day = parse_times(lead, rows["place"], sheet.origin, settings.time_format)["time"].dt.truncate("1d")
    beep = _whole(rows, sheet, columns[1], _BEEPS) if len(columns) == 2 else 0
    return day.to_frame("time").with_columns(
        pl.col("time") + pl.duration(minutes=pl.lit(beep)), zoned=False, dateonly=False
    )


def _are_small_numbers(cells: pl.Series) -> bool:
    """Whether most cells are small numbers, and not dates such as 20310312."""
    written = cells.drop_nulls()
    return 2 * written.str.contains(r"^-?\d{1,6}(\.\d+)?$").sum() > len(written)


def _whole(rows: pl.DataFrame, sheet: Sheet, index: int, limits: tuple[int, int]) -> pl.Series:
    cells = rows[str(index)]
    numbers = cells.cast(pl.Float64, strict=False)
    sound = ((numbers == numbers.floor()) & numbers.is_between(*limits)).fill_null(False)
    wrong = ~sound & ~cells.str.to_lowercase().is_in(["na", "nan", "null"]).fill_null(True)
    if wrong.any():
        raise sheet.origin.error(
            rows["place"].filter(wrong)[0],
            f"{printable(sheet.header[index])} must count the steps, in whole numbers from {limits[0]:,} to "
            f'{limits[1]:,}. Correct it, or set step = "row" to take each time as a step.',
        )
    return pl.select(pl.when(sound).then(numbers).cast(pl.Int64)).to_series()


def row_marks(rows: pl.DataFrame, settings: CohortSettings) -> pl.DataFrame:
    """An event for each row where steps are counted, so that a row without values is a step too."""
    marked = rows.drop_nulls("time") if settings.counts_steps else rows.clear()
    return marked.select("patient", "place", "time", "zoned").with_columns(variable=pl.lit(ROW_MARK))
