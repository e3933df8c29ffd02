"""Decode bytes to text, in whatever encoding they were saved."""

import codecs
import re
import unicodedata

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: Assumed for text that is not Unicode. Digits are the same in every code page, so only names can be misread.
LEGACY_ENCODING = "cp1252"
_LEGACY_LETTERS = {
    0xDC00 + byte: bytes([byte]).decode(LEGACY_ENCODING, errors="ignore") or chr(byte)
    for byte in range(128, 256)
}
_SET_ASIDE = re.compile("[\udc80-\udcff]")


def marked_encoding(head: bytes) -> str | None:
    """Detect the encoding from a byte-order mark, or from the zero bytes of UTF-16 without one."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[:200:2], head[1:200:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def decoder_for(head: bytes, encoding: str | None) -> codecs.IncrementalDecoder:
    """Make a decoder that raises UnicodeError if the bytes contradict their byte-order mark or `encoding`.

    With neither, bytes that are not UTF-8 are set aside one by one, so that a stray letter spoils no others.
    """
    stated = marked_encoding(head) or encoding
    return codecs.getincrementaldecoder(stated or "utf-8")("strict" if stated else "surrogateescape")


def tidied(text: str) -> tuple[str, bool]:
    """Normalise the line ends of decoded text, and say whether an encoding had to be assumed for any byte."""
    assumed = not text.isascii() and _SET_ASIDE.search(text) is not None
    if assumed:
        text = text.translate(_LEGACY_LETTERS)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text.replace("\ufeff", "").rstrip("\x1a")), assumed


def decode(data: bytes, encoding: str | None = None) -> tuple[str, bool]:
    """A whole file's text, and whether its encoding had to be assumed. May raise UnicodeError."""
    return tidied(decoder_for(data, encoding).decode(data, final=True))
