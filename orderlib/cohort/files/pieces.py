"""Read a text file in pieces of whole rows, so that a large table is never in memory at once."""

import codecs
from collections.abc import Iterator
from itertools import chain

from orderlib.cohort.files.datafile import MAX_FILE_BYTES, MAX_TABLE_BYTES, DataFile
from orderlib.cohort.files.decoding import decoder_for, tidied
from orderlib.errors import InputError

#: Splitting and parsing a piece takes about twenty times its size in memory.
PIECE_LETTERS = 8 << 20


def text_pieces(file: DataFile, encoding: str | None, preview: bool = False) -> Iterator[tuple[str, bool]]:
    """Each piece, and whether its encoding had to be assumed. A preview is the first megabyte."""
    chunks = file.chunks(MAX_TABLE_BYTES)
    head = next(chunks, b"")
    decoder = decoder_for(head, encoding)
    waiting, is_first = "", True
    for chunk in [head] if preview else chain([head], chunks):
        waiting += _decoded(file, decoder, chunk)
        # Some text is held back, so that the last piece has enough rows to show how its cells are written.
        while not preview and len(waiting) > 1.25 * PIECE_LETTERS and (end := _last_row_end(waiting)):
            yield tidied(waiting[:end])
            waiting, is_first = waiting[end:], False
        if len(waiting) > MAX_FILE_BYTES:
            raise file.too_large()
    text, assumed = tidied(waiting + ("" if preview else _decoded(file, decoder, b"", final=True)))
    if is_first and (not text or text.isspace()):
        raise file.error("the file is empty. Copy it again, or remove it.")
    yield text, assumed


def whole_text(file: DataFile, encoding: str | None, limit: int, too_large: InputError) -> tuple[str, bool]:
    """Read the whole text, up to `limit` characters, and say whether its encoding had to be assumed."""
    pieces, letters = [], 0
    for piece in text_pieces(file, encoding):
        pieces.append(piece)
        if (letters := letters + len(piece[0])) > limit:
            raise too_large
    return "".join(text for text, _ in pieces), any(assumed for _, assumed in pieces)


def _decoded(file: DataFile, decoder: codecs.IncrementalDecoder, data: bytes, final: bool = False) -> str:
    try:
        text = decoder.decode(data, final)
    except UnicodeError:
        cause = "the text is damaged or in another encoding. Save it as UTF-8, or set encoding."
        raise file.error(cause) from None
    if "\x00" in text:
        raise file.error("the file is not text, or it is damaged. Copy it again, or save it as CSV.")
    return text


def _last_row_end(text: str) -> int:
    """Find the end of the last row that fits in a piece, or 0. A line break inside quotes ends no row."""
    mark = "\n" if "\n" in text else "\r"
    last = end = text.rfind(mark, 0, PIECE_LETTERS) + 1 or text.find(mark) + 1
    quotes = text.count('"', 0, end)
    while quotes % 2 and end > last // 2:
        before = text.rfind(mark, 0, text.rfind('"', 0, end)) + 1
        quotes, end = quotes - text.count('"', before, end), before
    # No cell is half a piece long, so a mark that is still open is a stray one, as in 5" for inches.
    return end if end > last // 2 else last
