"""Parse the objects in R's files with `rdata`, within size limits. No code in a file is ever run."""

import bz2
import gzip
import io
import lzma
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from rdata.parser import RData, RObject, RObjectType

# The public `parse_data` sets no limit on what it builds, so the parsers behind it are extended here.
from rdata.parser._ascii import ParserASCII
from rdata.parser._parser import BYTECODE_SPECIAL_SET, Parser, parse_r_object_info
from rdata.parser._xdr import ParserXDR

from orderlib.cohort.files.datafile import CHUNK_BYTES, MAX_FILE_BYTES, READ_FAULTS, DataFile, is_bomb

#: Each takes about 400 bytes of memory. A column of numbers is one object, and so is each distinct text.
MAX_OBJECTS = 3_000_000
#: The limit on the entries in all lists and text columns together.
MAX_ENTRIES = 50_000_000
_CHARACTERS = bytes([RObjectType.CHAR.value])
_CODE_TYPES = {each.value for each in BYTECODE_SPECIAL_SET}
#: R's base namespace and its unbound value, which saved functions and models refer to.
_BARE_MARKS = (250, 252)
_NOTHING = RObject(parse_r_object_info(RObjectType.NILVALUE.value), None, None)


class _TooMany(Exception):
    """The file holds more objects or entries than the limits allow."""


class _Bounded(Parser):
    """A parser that counts the objects it builds, and stops at the limits."""

    file: Any
    _objects = _entries = 0

    def parse_R_object(self, *args: Any, **named: Any) -> RObject:
        self._objects += 1
        if self._objects > MAX_OBJECTS:
            raise _TooMany
        return super().parse_R_object(*args, **named)

    def _parse_bytecode(self, reference_list: Any, bytecode_rep_list: Any = None) -> Any:
        if bytecode_rep_list is None:  # Room for its entries is taken before they are read.
            start = self.file.tell()
            self._length()
            self.file.seek(start)
        return super()._parse_bytecode(reference_list, bytecode_rep_list)

    def _parse_vector_value(self, reference_list: Any, bytecode_rep_list: Any = None) -> list[RObject]:
        return [self._entry(reference_list, bytecode_rep_list) for _ in range(self._length())]

    def _entry(self, *lists: Any) -> RObject:
        return self.parse_R_object(*lists)

    def _length(self) -> int:
        length = self.parse_int()
        self._entries += abs(length)
        if self._entries > MAX_ENTRIES:
            raise _TooMany
        return length


class _Text(_Bounded, ParserASCII):
    """For files saved with `ascii = TRUE`."""


class _Binary(_Bounded, ParserXDR):
    """Parses a repeated text once, and steps over raw bytes and the marks that `rdata` refuses."""

    def __init__(self, *args: Any, **named: Any) -> None:
        super().__init__(*args, **named)
        self._texts: dict[bytes, RObject] = {}

    def parse_int(self) -> int:
        if len(word := self.file.read(4)) < 4:
            raise EOFError
        return int.from_bytes(word, signed=True)

    def parse_R_object(self, *args: Any, **named: Any) -> RObject:
        start = self.file.tell()
        is_code = named.get("info_int") in _CODE_TYPES  # Its type has been read already.
        flags = 0 if is_code else self.parse_int()
        if flags in _BARE_MARKS:
            return _NOTHING
        if flags & 255 == RObjectType.RAW.value:
            info = parse_r_object_info(flags)
            self.file.seek(abs(self.parse_int()), io.SEEK_CUR)
            return RObject(info, None, self.parse_R_object(*args) if info.attributes else None)
        self.file.seek(start)
        return super().parse_R_object(*args, **named)

    def _entry(self, *lists: Any) -> RObject:
        stored = self.file.read(8)
        if is_text := stored[3:4] == _CHARACTERS:
            stored += self.file.read(max(int.from_bytes(stored[4:], signed=True), 0))
            if known := self._texts.get(stored):
                return known
        self.file.seek(-len(stored), io.SEEK_CUR)
        entry = self.parse_R_object(*lists)
        if is_text:
            self._texts[stored] = entry
        return entry


def unpacked(file: DataFile) -> bytes:
    """Read the file's content, and undo R's own compression."""
    import pyarrow

    data = file.read()
    openers: dict[bytes, Any] = {
        b"\x1f\x8b": gzip.open,
        b"BZh": bz2.open,
        b"\xfd7zXZ\0": lzma.open,
        b"\x28\xb5\x2f\xfd": lambda stream: pyarrow.CompressedInputStream(stream, "zstd"),
    }
    opener = next((each for start, each in openers.items() if data.startswith(start)), None)
    if opener is None:
        return data
    content = io.BytesIO()
    try:
        with opener(io.BytesIO(data)) as stream:
            while chunk := stream.read(CHUNK_BYTES):
                content.write(chunk)
                if content.tell() > MAX_FILE_BYTES or is_bomb(content.tell(), len(data)):
                    break
            else:
                return content.getvalue()
    except (*READ_FAULTS, MemoryError):
        raise file.error("the R file is damaged or cut short. Save it again.") from None
    raise file.too_large()


def parse(file: DataFile, data: bytes) -> RData:
    """The one object of an .rds file, or the chain of named objects of an .rda file."""
    stream = io.BytesIO(data)
    form = stream.readline(8).rstrip()
    if form in (b"RDX2", b"RDX3", b"RDA2", b"RDA3"):
        form = stream.readline(8).rstrip()
    if form not in (b"X", b"A"):
        raise file.error("the file was not written by R's saveRDS() or save(), or is damaged. Save it again.")
    parser = (_Binary if form == b"X" else _Text)(
        memoryview(data)[stream.tell() :], expand_altrep=False, altrep_constructor_dict={}
    )
    try:
        with warnings.catch_warnings(action="ignore"):
            parsed = parser.parse_all()
        parser.check_complete()
    except _TooMany:
        raise file.error(
            f"the R file is damaged, or holds more than {MAX_OBJECTS:,} objects and distinct texts, or "
            f"{MAX_ENTRIES:,} cells of text. Save the table as Parquet or CSV."
        ) from None
    except Exception:  # Damage surfaces as errors of many types, failed assertions among them.
        raise file.error(
            "the R file is damaged, or holds an object that only R can read. "
            "Save the data frame alone, with saveRDS()."
        ) from None
    return parsed


def named_entries(chain: RObject | None) -> Iterator[tuple[RObject, RObject]]:
    """The names and values in a pairlist."""
    while chain is not None and chain.info.type is RObjectType.LIST:
        if chain.tag is not None:
            yield (chain.tag.referenced_object or chain.tag).value, chain.value[0]
        chain = chain.value[1]


def attributes(item: RObject) -> dict[bytes, RObject]:
    chain = item.value[2] if item.info.type is RObjectType.ALTREP else item.attributes
    return {name.value: value for name, value in named_entries(chain)}


def entries(item: RObject | None, most: int) -> Any:
    """Return a vector's first entries, as an array or a list of objects, or None if it is not a vector.

    R stores some vectors compactly: 1:n by its ends, and as.character(x) as x, which is returned unconverted.
    """
    if item is None or item.info.type is not RObjectType.ALTREP:
        return item.value[:most] if item and isinstance(item.value, list | np.ndarray) else None
    about, state, _ = item.value
    form = (about.value[0].referenced_object or about.value[0]).value.value
    if form in (b"compact_intseq", b"compact_realseq"):
        length, first, step = state.value
        return first + step * np.arange(min(int(length), most))
    return entries(state.value[0], most) if form.startswith((b"wrap_", b"deferred_string")) else None
