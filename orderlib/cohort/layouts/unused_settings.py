"""Refuse `[[tables]]`, `keep_rows` and `drop_rows` settings that fit none of a cohort's tables."""

from collections.abc import Iterable, Sequence

from orderlib.cohort.layouts.feeds import column_named
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.table_settings import TableSettings
from orderlib.errors import InputError
from orderlib.phrases import listed, printable

Header = tuple[str, ...]


def refuse_unused(settings: CohortSettings, met: Sequence[tuple[TableSettings | None, Header]]) -> None:
    """Refuse settings that fit no table.

    `met` holds each table's header with the entry that applies to it.
    """
    _refuse_absent([*settings.keep_rows, *settings.drop_rows], {header for _, header in met}, "")
    for number, entry in enumerate(settings.tables, 1):
        headers = {header for fitting, header in met if fitting is entry}
        if not headers:
            asked = [
                f"{key} {listed(names)}"
                for key in ("file", "sheet", "header")
                if (names := getattr(entry, key))
            ]
            raise InputError(
                f"Entry {number} of [[tables]] ({'; '.join(asked)}) is for no table. Correct it or remove "
                "it. Each table takes the first entry that fits it, and no other.",
                safe=f"Entry {number} of [[tables]] is for no table. Correct it or remove it.",
            )
        _refuse_absent([*entry.keep_rows, *entry.drop_rows], headers, f" of entry {number} of [[tables]]")


def _refuse_absent(names: Iterable[str], headers: set[Header], whose: str) -> None:
    for name in names:
        if all(column_named(header, name) is None for header in headers):
            message = f"No table{whose} has a column {printable(name)} to select rows by. Correct its name."
            columns = listed(sorted({label for header in headers for label in header if label}), 60)
            raise InputError(f"{message} The columns are: {columns}", safe=message)
