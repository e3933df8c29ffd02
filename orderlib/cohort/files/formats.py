"""Read the tables of any supported file as sheets, choosing the reader by the file's content."""

import re
from collections.abc import Iterator

from orderlib.cohort.files.datafile import DataFile
from orderlib.cohort.files.delimited import delimited_pieces
from orderlib.cohort.files.health import is_health_export, read_health
from orderlib.cohort.files.parquet import parquet_pieces
from orderlib.cohort.files.records import read_json
from orderlib.cohort.files.sheet import Score, Sheet, as_one_piece
from orderlib.cohort.files.statistical import STATISTICAL_KINDS, read_statistical, statistical_kind
from orderlib.cohort.files.workbook import read_workbook
from orderlib.cohort.settings import CohortSettings

TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".psv", ".txt")
JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
PARQUET_SUFFIXES = (".parquet", ".pq")
STATISTICAL_SUFFIXES = tuple(STATISTICAL_KINDS)
R_SUFFIXES = (".rds", ".rda", ".rdata")
_JSON_START = re.compile(rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"]*"\s*:')


def read_sheets(file: DataFile, settings: CohortSettings, score: Score, preview: bool = False) -> list[Sheet]:
    """The file's tables whole, or their first rows."""
    pieces = sheet_pieces(file, settings, score, preview)
    return next(pieces) if preview else as_one_piece(pieces)


def sheet_pieces(
    file: DataFile, settings: CohortSettings, score: Score, preview: bool = False
) -> Iterator[list[Sheet]]:
    """The tables in each piece of a file. Its content decides its kind, since names often mislead."""
    head = file.head()
    if head.startswith(b"PAR1"):
        yield from ([piece] for piece in parquet_pieces(file, preview))
    elif head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        yield read_workbook(file, settings, score, preview)
    elif is_health_export(head):
        yield [read_health(file, settings.encoding, preview)]
    elif kind := statistical_kind(file, head):
        yield [read_statistical(file, kind, settings, preview)]
    elif file.plain.name.lower().endswith(R_SUFFIXES):
        from orderlib.cohort.files.r_frames import read_frames  # Its library is slow to import.

        yield read_frames(file, settings, preview)
    elif file.suffix == ".xml":
        raise file.error("this is not Apple Health's export.xml. Move it, or list it in ignore_files.")
    elif file.suffix in PARQUET_SUFFIXES:
        raise file.error("the file is not Parquet, or it is damaged. Write it again.")
    elif file.suffix in JSON_SUFFIXES or _JSON_START.match(head):
        # Even a preview reads it all, since a field may first appear in the last record.
        yield _chosen(read_json(file, settings.encoding), settings)
    else:
        for piece in delimited_pieces(file, settings.encoding, score, preview):
            yield _chosen(piece, settings)


def _chosen(sheets: list[Sheet], settings: CohortSettings) -> list[Sheet]:
    return [sheet for sheet in sheets if sheet.name in settings.sheet] or sheets
