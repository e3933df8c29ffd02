"""Read JSON as sheets. It may be an array of records, one record a line, or an object with such arrays."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import polars as pl

from orderlib.cohort.files.datafile import DataFile
from orderlib.cohort.files.pieces import whole_text
from orderlib.cohort.files.sheet import MAX_COLUMNS, NoTable, Origin, Sheet, check_cells, make_sheet
from orderlib.phrases import printable

MAX_JSON_DEPTH = 20
#: Parsed JSON takes about ten times its size in memory.
MAX_JSON_BYTES = 256 << 20
_SPACE = re.compile(r"\s*")
_SURROGATES = re.compile("[\ud800-\udfff]")

Record = dict[str, Any]


class _RepeatedKey(Exception):
    pass


def read_json(file: DataFile, encoding: str | None) -> list[Sheet]:
    """A sheet for each array of records. A nested field's column is called `outer.inner`."""
    cause = f"the JSON is larger than {MAX_JSON_BYTES >> 20} MiB. Split it up, or save it as CSV."
    text, assumed = whole_text(file, encoding, MAX_JSON_BYTES, file.error(cause))
    return [replace(sheet, assumed_encoding=assumed) for sheet in _sheets(file, text)]


def _sheets(file: DataFile, text: str) -> list[Sheet]:
    lines, values = _parse(file, text)
    if len(values) > 1 and not all(isinstance(value, list) for value in values):
        return [_sheet(Origin(file, typed=True), values, lines)]
    whole = values[0] if len(values) == 1 else [record for page in values for record in page]
    arrays = dict(_arrays(file, whole, ()))
    if not arrays and file.suffix != ".json" and isinstance(whole, dict):
        return [_sheet(Origin(file, typed=True), values, lines)]
    if not arrays:
        cause = 'the JSON holds no records. Save it as an array such as [{"time": …, "glucose": …}, …].'
        raise NoTable(str(file.error(cause)))
    sheets = []
    for name, records in arrays.items():
        origin = Origin(file, f'"{printable(name)}", record' if name else "record", typed=True)
        sheet = _sheet(origin, records, list(range(1, len(records) + 1)))
        sheets.append(replace(sheet, name=_whole_letters(name)) if len(arrays) > 1 else sheet)
    return sheets


def _parse(file: DataFile, text: str) -> tuple[list[int], list[Any]]:
    """Parse the top-level values, and note the line of each. Numbers stay text, so that no digit is lost."""
    decoder = json.JSONDecoder(
        parse_int=str,
        parse_float=lambda number: number.removesuffix(".0"),
        parse_constant=lambda word: None if word == "NaN" else word,
        object_pairs_hook=_object,
    )
    lines, values = [], []
    line, start, end = 1, 0, 0
    try:
        while (space := _SPACE.match(text, end)) and space.end() < len(text):
            line += text.count("\n", start, space.end())
            start = space.end()
            value, end = decoder.raw_decode(text, start)
            lines.append(line)
            values.append(value)
    except json.JSONDecodeError as fault:
        cause = "the JSON is damaged or cut short. Export it again, or name it in ignore_files."
        raise file.error(cause, f"line {fault.lineno}, column {fault.colno}") from None
    except _RepeatedKey as key:
        cause = "an object from here on has the field {value} twice, with two values. Keep one."
        raise Origin(file).error(line, cause, str(key)) from None
    except RecursionError:
        raise _too_deep(file) from None
    return lines, values


def _object(pairs: list[tuple[str, Any]]) -> Any:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        for key, value in pairs:
            if fields[key] != value:
                raise _RepeatedKey(key)
    # MongoDB, in which Nightscout keeps its data, exports a value as {"$date": …}.
    return pairs[0][1] if len(pairs) == 1 and pairs[0][0].startswith("$") else fields


def _too_deep(file: DataFile) -> Exception:
    return file.error(f"the JSON is nested more than {MAX_JSON_DEPTH} deep. Save it as an array of records.")


def _arrays(file: DataFile, value: Any, path: tuple[str, ...]) -> Iterator[tuple[str, list[Any]]]:
    if len(path) > MAX_JSON_DEPTH:
        raise _too_deep(file)
    if isinstance(value, list) and any(isinstance(each, dict) for each in value):
        yield ".".join(path), value
    elif isinstance(value, dict):
        for key, inner in value.items():
            yield from _arrays(file, inner, (*path, key))


def _flat(file: DataFile, record: Record, prefix: str = "", depth: int = 1) -> Iterator[tuple[str, str]]:
    if depth > MAX_JSON_DEPTH:
        raise _too_deep(file)
    for key, value in record.items():
        if isinstance(value, str):
            yield prefix + key, value
        elif isinstance(value, dict):
            yield from _flat(file, value, f"{prefix}{key}.", depth + 1)
        elif isinstance(value, bool):
            yield prefix + key, str(value).lower()
        else:
            yield prefix + key, "?" if value else ""


def _sheet(origin: Origin, records: list[Any], places: list[int]) -> Sheet:
    columns: dict[str, list[str | None]] = {}
    for row, record in enumerate(records):
        if not isinstance(record, dict | None):
            raise origin.error(places[row], "this is not a record in braces, as the others are. Remove it.")
        for name, text in _flat(origin.file, record or {}):
            if name not in columns:
                if len(columns) == MAX_COLUMNS:
                    cause = f"the records have more than {MAX_COLUMNS:,} fields. Keep those that you need."
                    raise origin.file.error(cause)
                check_cells(origin.file, len(records) * (len(columns) + 1))
                columns[name] = [None] * len(records)
            columns[name][row] = text if text.isascii() else _whole_letters(text)
    cells = [pl.Series(str(at), texts, pl.String) for at, texts in enumerate(columns.values())]
    frame = pl.DataFrame([pl.Series("place", places, pl.UInt32), *cells])
    return make_sheet(origin, [_whole_letters(name) for name in columns], frame)


def _whole_letters(text: str) -> str:
    """Replace lone surrogates, which appear when an app cuts a note short in the middle of an emoji."""
    return _SURROGATES.sub("\ufffd", text)
