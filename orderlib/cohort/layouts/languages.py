"""Recognise device exports in other languages by the order and units of their columns."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from orderlib.cohort.files.datafile import DataFile
from orderlib.cohort.files.sheet import Sheet
from orderlib.cohort.layouts.devices import DEVICES, DescribedTable, Device, ShapedColumn
from orderlib.cohort.variables import names_source

Shape = Sequence[ShapedColumn]
#: Whether some cell of the column at this place fits this pattern.
Holds = Callable[[int, str], bool]


def has_shape(row: Sequence[str], file: DataFile) -> bool:
    """Whether the row could be the header of an export in another language."""
    labels = [cell.strip() for cell in row[:500]]
    if any(label[:1].isdigit() for label in labels):
        return False
    return any(_names(shape, labels, lambda *_: True) for _, _, shape in _shapes(file))


def translated(sheet: Sheet) -> tuple[Device, DescribedTable] | None:
    """Find the export that the sheet's shape fits, and put the sheet's column names in its description."""

    def holds(at: int, pattern: str) -> bool:
        return sheet.column(at).str.contains(pattern).any()

    for device, table, shape in _shapes(sheet.origin.file):
        if names := _names(shape, sheet.header, holds):
            entry = table.model_dump(exclude_defaults=True, exclude={"shapes"})
            return device, DescribedTable.model_validate(_renamed(entry, names))
    return None


def _shapes(file: DataFile) -> Iterator[tuple[Device, DescribedTable, Shape]]:
    for device in DEVICES:
        for table in device.tables:
            if table.shapes and names_source(file.plain.name, table.shaped_files):
                yield from ((device, table, shape) for shape in table.shapes)


def _names(shape: Shape, header: Sequence[str], holds: Holds) -> dict[str, str]:
    """Map each column of the description to its name in the header. Empty if the shape does not fit."""
    taken: dict[int, str | None] = {}
    after = 0
    for column in shape:
        every = range(len(header))
        places = {"next": every[after : after + 1], "later": every[after:], "any": every}[column.place]
        fitting = (at for at in places if at not in taken and column.fits(header[at]))
        found = next((at for at in fitting if column.holds is None or holds(at, column.holds)), None)
        if found is not None:
            taken[found] = column.name
            after = after if column.place == "any" else found + 1
        elif column.place != "any":
            return {}
    return {name: header[at] for at, name in taken.items() if name}


def _renamed(value: Any, names: dict[str, str]) -> Any:
    if isinstance(value, dict):
        return {names.get(key, key): _renamed(inner, names) for key, inner in value.items()}
    if isinstance(value, tuple):
        return tuple(_renamed(inner, names) for inner in value)
    return names.get(value, value)
