"""Read a Parquet file as sheets of text, piece by piece."""

from collections.abc import Iterator
from typing import IO, Any

import polars as pl

from orderlib.cohort.files.datafile import READ_FAULTS, DataFile
from orderlib.cohort.files.sheet import PREVIEW_ROWS, Origin, Sheet, make_sheet
from orderlib.errors import InputError

MAX_ROWS = 2_000_000_000
PIECE_CELLS = 2_000_000
_BUFFER_BYTES = 1 << 20


def parquet_pieces(file: DataFile, preview: bool) -> Iterator[Sheet]:
    """The table's rows, in one piece or more. For a preview the pieces are short."""
    # Arrow reports damage as an error, where polars' own reader prints a panic.
    import pyarrow

    faults = (pyarrow.ArrowException, pl.exceptions.PolarsError, pl.exceptions.PanicException, *READ_FAULTS)
    with file.seekable() as stream:
        try:
            yield from _pieces(file, stream, preview)
        except InputError:
            raise
        except faults:
            raise file.error("the Parquet file is damaged or cut short. Write it again.") from None


def _pieces(file: DataFile, stream: IO[bytes], preview: bool) -> Iterator[Sheet]:
    import pyarrow
    import pyarrow.parquet

    stored = pyarrow.parquet.ParquetFile(
        stream, buffer_size=_BUFFER_BYTES, pre_buffer=False, page_checksum_verification=True
    )
    if stored.metadata.num_rows > MAX_ROWS:
        raise file.error(f"the table has more than {MAX_ROWS:,} rows. Cut it into several files.")
    rows = PREVIEW_ROWS if preview else max(PIECE_CELLS // max(stored.metadata.num_columns, 1), 1)
    first = 1
    for batch in stored.iter_batches(rows, use_threads=False):
        yield _sheet(file, pyarrow.Table.from_batches([batch], stored.schema_arrow), first)
        first += batch.num_rows
    if first == 1:
        yield _sheet(file, pyarrow.Table.from_batches([], stored.schema_arrow), first)


def _sheet(file: DataFile, table: Any, first: int) -> Sheet:
    import pyarrow

    table.validate(full=True)
    frame = pl.DataFrame(pyarrow.table({str(at): _plain(each) for at, each in enumerate(table.columns)}))
    cells = frame.select(_as_text(at, kind).alias(str(at)) for at, kind in enumerate(frame.dtypes))
    return make_sheet(
        Origin(file, "row", typed=True), table.column_names, cells.with_row_index("place", first)
    )


def _plain(column: Any) -> Any:
    """Convert an Arrow column to a type that polars accepts. polars knows no time zone such as +05:30."""
    import pyarrow
    import pyarrow.compute

    if isinstance(column.type, pyarrow.BaseExtensionType):
        column = column.cast(column.type.storage_type)
    if pyarrow.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pyarrow.types.is_nested(column.type):
        return pyarrow.compute.if_else(column.is_valid(), "?", None)
    if pyarrow.types.is_timestamp(column.type) and column.type.tz:
        return column.cast(pyarrow.timestamp(column.type.unit, "UTC"))
    if pyarrow.types.is_decimal256(column.type):
        return column.cast(pyarrow.string())
    return column


def _as_text(index: int, kind: pl.DataType) -> pl.Expr:
    column = pl.nth(index)
    if kind in (pl.Binary, pl.Object):
        return pl.when(column.is_not_null()).then(pl.lit("?"))
    if isinstance(kind, pl.Datetime):
        return column.dt.to_string("%Y-%m-%dT%H:%M:%S%.f" + ("%:z" if kind.time_zone else ""))
    if isinstance(kind, pl.Duration):
        return column.dt.total_seconds().cast(pl.String)
    if kind.is_float():  # Text keeps a 32-bit 0.1 as 0.1, and an id 7.0 must read as 7.
        return column.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    return column.cast(pl.String)
