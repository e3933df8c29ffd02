"""Bytes to text, in whatever encoding they were saved."""

import codecs
import unicodedata

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: Taken for text that is not Unicode. Digits are the same in every code page, so only names can suffer.
LEGACY_ENCODING = "cp1252"
_LEGACY_LETTERS = {
    0xDC00 + byte: bytes([byte]).decode(LEGACY_ENCODING, errors="ignore") or chr(byte)
    for byte in range(128, 256)
}


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes of UTF-16 without one."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[:200:2], head[1:200:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def decode(data: bytes, encoding: str | None = None, *, whole: bool = True) -> tuple[str, bool]:
    """The text with plain line ends, and whether its encoding had to be assumed.

    Raises UnicodeError where the bytes contradict their own mark or `encoding`.
    """
    stated = marked_encoding(data) or encoding
    assumed = False
    try:
        text = codecs.getincrementaldecoder(stated or "utf-8")().decode(data, final=whole)
    except UnicodeError:
        if stated:
            raise
        # Byte by byte, so that one stray letter does not spoil the rest of a UTF-8 file.
        text, assumed = data.decode("utf-8", errors="surrogateescape").translate(_LEGACY_LETTERS), True
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text.replace("\ufeff", "").rstrip("\x1a")), assumed
