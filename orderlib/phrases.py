"""Bytes to text, and users' text to words that are safe to print."""

import codecs
import unicodedata
from collections.abc import Iterable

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


def printable(text: str, width: int = 200) -> str:
    """The text without control characters, cut to `width`."""
    shown = "".join(letter if letter.isprintable() else "?" for letter in text[: width + 1])
    return shown if len(shown) <= width else shown[: width - 1] + "…"


def listed(names: Iterable[str], most: int = 8) -> str:
    """The names as "a, b, c and 4 more"."""
    every = list(names)
    shown = ", ".join(printable(name, 60) for name in every[:most])
    return shown if len(every) <= most else f"{shown} and {len(every) - most} more"


def counted(number: int, noun: str) -> str:
    """A count with its noun: "1 step", "1,200 steps"."""
    return f"{number:,} {noun}" + ("" if number == 1 else "s")
