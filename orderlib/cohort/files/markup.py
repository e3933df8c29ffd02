"""Parse XML as a stream, with the safety limits that all XML readers share. Entities are never expanded."""

import codecs
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NoReturn
from xml.parsers import expat

from orderlib.cohort.files.datafile import MAX_FILE_BYTES, DataFile
from orderlib.cohort.files.decoding import marked_encoding
from orderlib.cohort.files.sheet import Origin

#: The parser holds one tag whole, and the name of every element that is open.
MAX_TAG_BYTES, MAX_OPEN_ELEMENTS = 16 << 20, 100_000
_ENTITIES = "the file declares XML entities, which are never expanded. Remove its DOCTYPE."
_INTERNAL_DTD = re.compile(r"<!DOCTYPE\s+[\w:.-]+\s*\[")


class Scanner:
    """The base class of XML readers, which set the handlers of `parser` and then call `scan`."""

    def __init__(self, file: DataFile) -> None:
        self.origin = Origin(file)
        self.parser = expat.ParserCreate()
        self.parser.EntityDeclHandler = lambda *_: self.fail(_ENTITIES)
        self.parser.StartDoctypeDeclHandler = self._doctype

    def scan(self, pieces: Iterable[str]) -> None:
        unparsed = open_elements = 0
        try:
            for piece in pieces:
                before = self.parser.CurrentByteIndex
                self.parser.Parse(piece, False)
                unparsed = unparsed + len(piece) if self.parser.CurrentByteIndex == before else 0
                # Counting angle brackets is rough, but far cheaper than handling every closing tag.
                open_elements += piece.count("<") - sum(map(piece.count, ("</", "</", "/>", "<!", "<?")))
                if unparsed > MAX_TAG_BYTES or open_elements > MAX_OPEN_ELEMENTS:
                    self.fail(
                        f"the XML has a tag of more than {MAX_TAG_BYTES >> 20} MiB, or is nested more than "
                        f"{MAX_OPEN_ELEMENTS:,} deep. Export it again."
                    )
            self.parser.Parse("", True)
        except expat.ExpatError as fault:
            cause = f"the XML is damaged or cut short ({expat.ErrorString(fault.code)}). Copy the file again."
            raise self.origin.error(fault.lineno, cause) from None
        finally:
            del self.parser  # It refers back to this object.

    def fail(self, cause: str) -> NoReturn:
        raise self.origin.error(self.parser.CurrentLineNumber, cause)

    def _doctype(self, _name: str, system_id: str | None, *_: object) -> None:
        if system_id:
            self.fail(_ENTITIES)


def xml_text(file: DataFile, encoding: str | None, limit: int = MAX_FILE_BYTES) -> Iterator[str]:
    """Decode the file. Only names can be other than ASCII, so a wrongly declared encoding is no error."""
    chunks = file.chunks(limit)
    head = next(chunks, b"")
    encoding = marked_encoding(head) or encoding or _declared_encoding(head) or "utf-8"
    decoder = codecs.getincrementaldecoder(encoding)(errors="replace")
    start = decoder.decode(head).lstrip("\ufeff")
    if not start.strip():
        raise file.error("the file is empty. Copy it again, or remove it.")
    # The XML declaration is no longer needed, and expat would refuse it after a blank line.
    start = re.sub(r"^(\s*)<\?xml[^>\n]*\?>", r"\1", start)
    return chain([_without_dtd(start)], (decoder.decode(chunk) for chunk in chunks))


def _without_dtd(start: str) -> str:
    """Remove an internal DTD, which some apps get wrong. One that declares entities stays, to be refused."""
    opening = _INTERNAL_DTD.search(start)
    end = start.find("]>", opening.end()) if opening else -1
    if opening is None or end < 0 or "<!ENTITY" in start[:end]:
        return start
    return start[: opening.start()] + "\n" * start.count("\n", opening.start(), end) + start[end + 2 :]


def _declared_encoding(head: bytes) -> str | None:
    declared = re.match(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""", head)
    try:
        return declared[1].decode() if declared and "<".encode(declared[1].decode()) == b"<" else None
    except (LookupError, UnicodeError):
        return None
