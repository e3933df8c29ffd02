"""A large table, read piece by piece so that only the rows in use are ever held together."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice

import polars as pl

from orderlib.cohort.events import Ledger
from orderlib.cohort.files.datafile import MAX_TABLE_BYTES, DataFile
from orderlib.cohort.files.decoding import marked_encoding
from orderlib.cohort.files.delimited import (
    ShortLines,
    as_sheet,
    decoded,
    header_and_body,
    header_cells,
    separator_and_titles,
    split_fields,
    unwrapped,
)
from orderlib.cohort.files.sheet import MAX_CELLS, Origin, Score, Sheet, check_cells
from orderlib.cohort.files.stacked import find_sections

PIECE_BYTES = 16 << 20

#: Gives a piece without rows that are not used, and counts those in its `left_out`.
Select = Callable[[Sheet], Sheet]


class _NeedsWhole(Exception):
    """The text is small, or can be understood only as a whole."""


def gathered(pieces: Iterable[Sheet], select: Select) -> Sheet:
    """The selected rows of a table's pieces, as one sheet. A table of one piece stays as it is."""
    pieces = iter(pieces)
    opening = list(islice(pieces, 2))
    if len(opening) == 1:
        return opening[0]
    kept: list[Sheet] = []
    left_out, cells = Ledger(), 0
    for piece in map(select, chain(opening, pieces)):
        left_out.add(piece.left_out)
        cells += piece.cells.height * len(piece.header)
        if cells > MAX_CELLS:
            raise piece.origin.file.error(
                f"the rows that are read have more than {MAX_CELLS:,} cells. Cut the table into several "
                "files. Rows of unused codes do not count if their times are ISO 8601 or fit time_format."
            )
        # A filtered column still holds the text of all its rows, until it is written anew.
        copied = piece.cells.with_columns(pl.exclude("place") + "")
        kept.append(replace(piece, cells=copied, left_out=Ledger()))
    return replace(
        kept[0],
        cells=pl.concat(piece.cells for piece in kept),
        assumed_encoding=any(piece.assumed_encoding for piece in kept),
        short_lines=tuple(line for piece in kept for line in piece.short_lines),
        left_out=left_out,
        clock_signs=tuple(signs for piece in kept for signs in piece.clock_signs),
    )


def read_large_text(file: DataFile, encoding: str | None, score: Score, select: Select) -> Sheet | None:
    """The selected rows of delimited text. None for a small file, stacked tables, UTF-16 and the like."""
    short = ShortLines()
    try:
        sheet = gathered(_text_pieces(file, encoding, score, short), select)
    except _NeedsWhole:
        return None
    return sheet if short.are_few else replace(sheet, short_lines=())


def _text_pieces(file: DataFile, encoding: str | None, score: Score, short: ShortLines) -> Iterator[Sheet]:
    encoding = marked_encoding(file.head()) or encoding
    blocks = _blocks(file)
    data, is_last = next(blocks)
    if is_last or b"\n".decode(encoding or "utf-8", errors="ignore") != "\n":
        raise _NeedsWhole
    text, assumed = decoded(file, data, encoding)
    separator, titles = separator_and_titles(text, score)
    if unwrapped(text) != text or _is_stacked(text, separator, score):
        raise _NeedsWhole
    origin = Origin(file, separator=separator)
    *above, text = text.split("\n", titles)
    header, header_lines, body = header_and_body(text, separator)
    top, line = text[: len(text) - len(body)], titles + header_lines + 1

    while True:
        check_cells(file, max(body.count("\n") * max(len(header), 4), body.count(separator)))
        fields = split_fields(body.removesuffix("\n"), origin, line, strict=True)
        ends_whole = body.endswith("\n")
        if not is_last and fields.height:  # A quoted cell of the last record may go on in the next block.
            held = line + body.count("\n") - fields["place"][-1]
            body = "\n".join(body.rsplit("\n", held + 1)[-held - 1 :])
            line, fields = fields["place"][-1], fields.head(-1)
        places = short.among(fields, len(header), origin, ends_whole)
        sheet = as_sheet(origin, header, fields)
        yield replace(sheet, assumed_encoding=assumed, titles=tuple(above), short_lines=places)
        if is_last:
            return
        data, is_last = next(blocks)
        text, assumed = decoded(file, data, encoding)
        body += text
        if _is_stacked(top + body, separator, score):
            raise _NeedsWhole


def _is_stacked(text: str, separator: str, score: Score) -> bool:
    return bool(find_sections(text, lambda line: header_cells(line, separator), score))


def _blocks(file: DataFile) -> Iterator[tuple[bytes, bool]]:
    """The content in blocks of whole lines, and whether each is the last."""
    waiting = bytearray()
    for chunk in file.chunks(MAX_TABLE_BYTES):
        waiting += chunk
        while len(waiting) > PIECE_BYTES:
            end = waiting.rfind(b"\n", 0, PIECE_BYTES) + 1
            if not end:
                raise _NeedsWhole
            yield bytes(waiting[:end]), False
            del waiting[:end]
    yield bytes(waiting), True
