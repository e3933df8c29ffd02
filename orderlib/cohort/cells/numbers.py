"""Parse numbers as people write them.

The decimal mark is evident from the file or declared, never guessed.
"""

import re
from collections.abc import Sequence

import polars as pl

from orderlib.cohort.events import FINAL_UNIT
from orderlib.cohort.files.sheet import FILE_NUMBER, Origin, Unproved
from orderlib.cohort.measures import conversion, measure
from orderlib.cohort.notes import Noted, Notes, repaired
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.variables import YES_AND_NO, Variable, known_unit

#: Spellings of "no value", in lower case.
MISSING = ("na", "n/a", "n.a.", "nan", "null", "none", "nil", "#n/a", "<na>", "\\n", "-", "--", "–", "—", ".")
#: Of these, the words that can also be a category's label, as in none, low and high.
NOTHING = ("none", "nil")
_LIKE_NUMBER = r"^[-+<>≤≥=~., ]*(\d|inf(inity)?$)"
_NUMBER = r"^(?<bound>[<>≤≥]=?)? ?(?<digits>[-+]?[.,]?\d[\d.,' ’]*?(?:e[-+]?\d+)?) ?(?<suffix>[\pL%°/].*)?$"
_GROUPED = r"^[-+]?[1-9]\d{{0,2}}(?:[{group}' ’]\d{{3}})+(?:[{mark}]\d*)?$"
#: Matches 1,234 or 1.234, where the mark could separate either thousands or decimals.
_EITHER = r"^[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$"
_LARGEST = 1e30


def parse_values(
    rows: pl.DataFrame,
    variables: dict[str, Variable],
    origin: Origin,
    settings: CohortSettings,
) -> Noted:
    """Add `value` to rows of `patient`, `variable`, `text` and `place`. A missing value gives null.

    A unit written after the number goes to `unit`. Raises InputError for a cell that is not a number,
    unless its variable is a category or may be one: then the cell goes to `label`.
    """
    text, decimal = pl.col("text"), settings.decimal
    if settings.missing:
        rows = rows.with_columns(text=pl.when(~is_listed(text, settings.missing)).then(text))
    rows = _with_labels(rows, variables)
    plain = text.cast(pl.Float64, strict=False)
    rows = rows.with_columns(value=pl.when(plain.abs() < _LARGEST).then(plain))
    if "unit" not in rows.columns:
        rows = rows.with_columns(unit=pl.lit(None, pl.String))
    has_words = any(word[-1:].isdigit() for variable in variables.values() for word in variable.words)
    surely_points = decimal == "." or (decimal is None and not origin.semicolons)
    if surely_points and not has_words and rows["value"].null_count() == rows["text"].null_count():
        return rows, Notes()

    spelling = ["file_number", "variable", "text"]
    rows = rows.with_columns(FILE_NUMBER)
    cells = rows.drop_nulls("text").unique(spelling, keep="first", maintain_order=True)
    cells = cells.select(*spelling, "place", word=_lowered(text))
    words = pl.DataFrame(
        [(name, *entry) for name, variable in variables.items() for entry in variable.words.items()],
        schema={"variable": pl.String, "word": pl.String, "meaning": pl.Float64},
        orient="row",
    )
    cells = cells.join(words, on=["variable", "word"], how="left", maintain_order="left")
    cells = cells.filter(pl.col("meaning").is_not_null() | ~pl.col("word").is_in(MISSING))
    cells = _numbers(cells, variables, origin, decimal)

    found = cells.select(*spelling, "value", "meaning", "bound", "suffix")
    rows = rows.drop("value").join(found, on=spelling, how="left", maintain_order="left")
    is_word = pl.col("meaning").is_not_null()
    notes = repaired(rows.filter(is_word), "word such as High or Low replaced by its number")
    notes += repaired(rows.drop_nulls("bound"), "value beyond a limit (< or >) replaced by the limit")
    rows = rows.with_columns(
        value=pl.coalesce("meaning", "value"),
        unit=pl.when(is_word).then(pl.lit(FINAL_UNIT)).otherwise(pl.coalesce("suffix", "unit")),
    )
    return rows.drop("meaning", "bound", "suffix", "file_number"), notes


def is_listed(text: pl.Expr, words: Sequence[str]) -> pl.Expr:
    """Whether a cell is one of these words or codes, in any letter case, and with -1.0 as -1."""
    codes = [word.strip().lower() for word in words]
    spelt = text.str.to_lowercase()
    return spelt.is_in(codes) | spelt.str.replace(r"[.,]0{1,2}$", "").is_in(codes)


def _lowered(text: pl.Expr) -> pl.Expr:
    return (
        text.str.normalize("NFKC")
        .str.to_lowercase()
        .str.replace_all(r"\s+", " ")
        .str.replace("−", "-")
        .str.strip_prefix("'")
    )


def _with_labels(rows: pl.DataFrame, variables: dict[str, Variable]) -> pl.DataFrame:
    """Label the cells of categories, and of undeclared variables that hold no number in their file.

    Yes, no and none keep their text too: only the whole cohort shows whether other words stand beside them.
    """
    name, label = pl.col("variable"), pl.col("label")
    declared = name.is_in([each.name for each in variables.values() if each.category])
    undecided = name.is_in([each.name for each in variables.values() if each.category is None])
    stream = ["file_number", "variable"]
    cells = rows.select(FILE_NUMBER, "variable", "text").filter(declared | undecided).drop_nulls()
    numeric = (undecided & pl.col("text").str.contains(r"^-?\d")).any().over(stream)
    cells = cells.filter(~numeric).unique().with_columns(label=_lowered(pl.col("text")))
    cells = cells.filter(~label.is_in(MISSING) | label.is_in(NOTHING))
    cells = cells.filter(declared | ~label.str.contains(_LIKE_NUMBER).any().over(stream))
    if cells.is_empty():
        return rows.with_columns(label=pl.lit(None, pl.String))
    cells = cells.with_columns(
        label.str.replace(r"(\pL)\.$", "${1}")
        .str.replace(r"^(-?\d+)[.,]0+$", "${1}")
        .str.replace(r"^(-?\d+),(\d+)$", "${1}.${2}"),
    )
    cells = cells.with_columns(unread=declared | (~label.is_in([*YES_AND_NO, *NOTHING])).any().over(stream))
    rows = rows.with_columns(FILE_NUMBER).join(cells, on=[*stream, "text"], how="left", maintain_order="left")
    rows = rows.with_columns(text=pl.when(pl.col("unread").ne_missing(True)).then("text"))
    return rows.drop("unread", "file_number")


def _numbers(
    cells: pl.DataFrame, variables: dict[str, Variable], origin: Origin, decimal: str | None
) -> pl.DataFrame:
    spelt = pl.when(pl.col("meaning").is_null()).then("word")
    cells = cells.with_columns(parts=spelt.str.extract_groups(_NUMBER)).unnest("parts")
    digits = pl.col("digits").str.strip_chars()
    has_comma = pl.lit(decimal == ",") if decimal else _has_decimal_comma(cells, origin)
    bare = pl.when(has_comma).then(_ungrouped(digits, ".", ",")).otherwise(_ungrouped(digits, ",", "."))
    if decimal == ".":
        bare = pl.when(~bare.str.contains(",")).then(bare)
    elif origin.typed:  # A workbook's own numbers arrive with a point, whatever its text cells use.
        bare = pl.when(digits.str.contains(",")).then(bare).otherwise(digits)
    number = bare.str.replace(",", ".").cast(pl.Float64, strict=False)

    suffixes = cells.select("variable", "suffix").drop_nulls().unique().iter_rows()
    units = [f"{name} {suffix}" for name, suffix in suffixes if _is_unit_of(suffix, variables[name])]
    is_unit = pl.concat_str("variable", "suffix", separator=" ").is_in(units).fill_null(True)
    cells = cells.with_columns(value=pl.when(is_unit & (number.abs() < _LARGEST)).then(number))
    bad = cells.filter(pl.col("value").is_null() & pl.col("meaning").is_null())
    if not bad.is_empty():
        name, text, place = bad.select("variable", "text", "place").row(0)
        cause = (
            f"{{value}} is not a number, as {name} needs. Correct it, list it in the setting missing, "
            f"or give it a number in variables.{name}.words. For labels without order, set "
            f"variables.{name}.category = true."
        )
        if re.fullmatch(r"[\d.,]+ ?/ ?[\d.,]+", text):
            cause = f"{{value}} holds two numbers. Say which is {name}, with variables.{name}.part = 1 or 2."
        raise origin.error(place, cause, text)
    return cells


def _is_unit_of(suffix: str, variable: Variable) -> bool:
    """Whether what follows a number is a known unit that can be converted to the variable's, if any."""
    if known_unit(suffix) or suffix == variable.unit.lower():
        return True
    if measure(variable.unit):
        return conversion(suffix, variable.unit, variable.name) is not None
    return measure(suffix) is not None


def _ungrouped(digits: pl.Expr, group: str, mark: str) -> pl.Expr:
    is_grouped = digits.str.contains(_GROUPED.format(group=group, mark=mark))
    return pl.when(is_grouped).then(digits.str.replace_all(f"[{group}' ’]", "")).otherwise(digits)


def _has_decimal_comma(cells: pl.DataFrame, origin: Origin) -> pl.Expr:
    """Find whether each cell's file uses a decimal comma. Refuse 1,234 if the file does not settle it."""
    digits = pl.col("digits").str.strip_chars()

    def could_be_either(marks: str) -> pl.Expr:
        return digits.str.contains(_EITHER.format(mark=marks))

    point, comma = (
        (digits.str.contains(rf"^[^{mark}]*[{mark}]\d*(e.*)?$") & ~could_be_either(mark))
        .any()
        .over("file_number")
        for mark in ".,"
    )
    point_in_doubt = (comma & (not origin.typed)) | (~point & origin.semicolons)
    doubtful = cells.filter(point == comma, could_be_either(",") | (point_in_doubt & could_be_either(".")))
    if not doubtful.is_empty():
        text, place = doubtful.select("text", "place").row(0)
        cause = '{value} can be read with a decimal or a thousands mark. Set decimal = "," or decimal = ".".'
        raise Unproved.of(origin.error(place, cause, text))
    return comma & ~point
