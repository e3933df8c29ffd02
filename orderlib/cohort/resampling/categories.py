"""Decide which variables are categories, and give each label one code across the whole cohort."""

import re
from dataclasses import replace

import polars as pl

from orderlib.cohort.cells.numbers import NOTHING
from orderlib.cohort.variables import YES_AND_NO, Variable
from orderlib.errors import InputError
from orderlib.phrases import printable

#: With more distinct words than this, most of them used only once, a variable is taken for free text.
_MANY = 20

label, value = pl.col("label").cast(pl.String), pl.col("value")
#: A format that holds numbers alone gives no labels.
_WRITTEN = pl.coalesce(label, value.cast(pl.String).str.strip_suffix(".0"))


def find_categories(
    events: pl.DataFrame, variables: tuple[Variable, ...]
) -> tuple[tuple[Variable, ...], dict[str, tuple[str, ...]]]:
    """Mark the variables whose events show them to be categories, and list each category's labels.

    Each event stands for `repeats` events of its kind.
    """
    settled, labels = [], {}
    for variable in variables:
        own = events.filter(pl.col("variable") == variable.name)
        if variable.category is None and _holds_words(own, variable.name):
            variable = replace(variable, category=True, aggregation="last")
        if variable.category:
            labels[variable.name] = _in_order(set(own.select(_WRITTEN.drop_nulls()).to_series()), variable)
        settled.append(variable)
    return tuple(settled), labels


def coded(events: pl.DataFrame, labels: dict[str, tuple[str, ...]]) -> pl.DataFrame:
    """The events with each category's codes as its values."""
    for name, words in labels.items():
        codes = {word: float(code) for code, word in enumerate(words)}
        code = _WRITTEN.replace_strict(codes, default=None, return_dtype=pl.Float64)
        events = events.with_columns(value=pl.when(pl.col("variable") == name).then(code).otherwise(value))
    return events.drop("label")


def _in_order(found: set[str], variable: Variable) -> tuple[str, ...]:
    """Sort labels: whole numbers by size, then words. If an empty step means 0, "0" or "none" comes first."""
    empty = [] if variable.empty == "unknown" else ["0" if "0" in found else NOTHING[0]]
    numbers = {word for word in found if re.fullmatch(r"-?[0-9]{1,18}", word)}
    ordered = [*sorted(sorted(numbers), key=int), *sorted(found - numbers)]
    return tuple(dict.fromkeys(empty + ordered))


def _holds_words(rows: pl.DataFrame, name: str) -> bool:
    """Whether a variable holds labels. Raises InputError if they mix with numbers, or look like free text."""
    words = rows.filter(~label.is_in([*YES_AND_NO, *NOTHING]))
    if words.is_empty():
        return False
    word, file = words.select(label, "file").row(0)
    declare = f"If it is a category, set variables.{name}.category = true."
    numbers = rows.filter(label.is_null() & value.is_not_null())
    if not numbers.is_empty():
        cause = (
            f"is not a number, and {name} holds numbers in {numbers['file'][0]}. Correct it, list it in the "
            f"setting missing, or give it a number in variables.{name}.words. {declare}"
        )
        raise InputError(f'{file}: "{printable(word, 60)}" {cause}', safe=f"{file}: a value {cause}")
    pairs = rows.select("patient", label, "repeats").drop_nulls()
    kinds = pairs["label"].n_unique()
    one_each = 2 < kinds == pairs["patient"].n_unique() == pairs.n_unique(["patient", "label"])
    if one_each or kinds > max(_MANY, pairs["repeats"].sum() / 2):
        raise InputError(
            f"{file}: {name} holds {kinds:,} different words, and looks like an id or free text. "
            f"Remove it from [variables]. {declare}"
        )
    return True
