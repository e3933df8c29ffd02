"""Any file that holds tables, as sheets."""

import re
from dataclasses import replace

from orderlib.cohort.files.datafile import DataFile
from orderlib.cohort.files.delimited import read_delimited, read_text
from orderlib.cohort.files.parquet import parquet_pieces
from orderlib.cohort.files.pieces import Select, gathered, read_large_text
from orderlib.cohort.files.records import read_json
from orderlib.cohort.files.sheet import Score, Sheet
from orderlib.cohort.files.statistical import STATISTICAL_KINDS, read_statistical, statistical_kind
from orderlib.cohort.files.workbook import read_workbook
from orderlib.cohort.settings import CohortSettings

TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".psv", ".txt")
JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
PARQUET_SUFFIXES = (".parquet", ".pq")
STATISTICAL_SUFFIXES = tuple(STATISTICAL_KINDS)
_JSON_START = re.compile(rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"]*"\s*:')


def read_sheets(
    file: DataFile, settings: CohortSettings, score: Score, preview: bool = False, select: Select = replace
) -> list[Sheet]:
    """The file's tables, or their first rows. Its content decides its kind, since names often mislead.

    `select` is applied to each piece of a large table in text or Parquet.
    """
    head = file.head()
    if head.startswith(b"PAR1"):
        pieces = parquet_pieces(file, preview)
        return [next(pieces) if preview else gathered(pieces, select)]
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(file, settings, score, preview)
    if kind := statistical_kind(file, head):
        return [read_statistical(file, kind, settings, preview)]
    if file.suffix in PARQUET_SUFFIXES:
        raise file.error("the file is not Parquet, or it is damaged. Write it again.")
    if file.suffix in JSON_SUFFIXES or _JSON_START.match(head):
        # Even a preview reads it all, since a field may first appear in the last record.
        text, assumed = read_text(file, settings)
        sheets = [replace(sheet, assumed_encoding=assumed) for sheet in read_json(file, text)]
    elif not preview and (large := read_large_text(file, settings.encoding, score, select)):
        sheets = [large]
    else:
        sheets = read_delimited(file, settings, score, preview)
    return [sheet for sheet in sheets if sheet.name in settings.sheet] or sheets
