"""Read Apple Health's export.xml as one sheet. It is streamed, and only the records on diabetes are kept."""

import re
from collections.abc import Iterator

import polars as pl

from orderlib.cohort.files.datafile import MAX_UNPACKED_BYTES, DataFile
from orderlib.cohort.files.markup import Scanner, xml_text
from orderlib.cohort.files.sheet import Sheet, make_sheet

#: Twenty years of readings, one a minute.
MAX_RECORDS = 10_000_000
_TYPES = {
    f"HKQuantityTypeIdentifier{name}" for name in ("BloodGlucose", "DietaryCarbohydrates", "InsulinDelivery")
}
_REASON = "HKInsulinDeliveryReason"
_HEADER = ("type", "sourceName", "unit", "startDate", "endDate", "value", _REASON)
_SCHEMA = {"place": pl.UInt32} | {str(at): pl.String for at in range(len(_HEADER))}
_BATCH_RECORDS = 50_000
#: iOS 16 calls both ends of a workout's statistics startDate.
_SECOND_START = re.compile(r'(<WorkoutStatistics [^<>]{0,200}? startDate="[^"<>]*" )startDate=')
_LONGEST_STATISTICS = 1_000


def is_health_export(head: bytes) -> bool:
    """Whether these first bytes show the root <HealthData>. Zero bytes are ignored, to allow for UTF-16."""
    start = head[: 1 << 16].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return start.startswith(b"<") and re.search(rb"<(!DOCTYPE\s+)?HealthData\b", start) is not None


def read_health(file: DataFile, encoding: str | None, preview: bool) -> Sheet:
    """A row for each record and workout. A preview has only the header, as any record may come last."""
    scanner = _Records(file)
    if not preview:
        scanner.scan(_mended(xml_text(file, encoding, MAX_UNPACKED_BYTES)))
    unit, start, end = (pl.col(str(_HEADER.index(name))) for name in ("unit", "startDate", "endDate"))
    cells = scanner.gathered().with_columns(
        unit.str.replace(r"<[\d.]+>", ""),  # The molar mass stands within mmol<180.16>/L.
        pl.when(end != start).then(end),
    )
    if cells.is_empty() and not preview:
        raise file.error(
            "the export has no glucose, carbs or insulin. Remove it, or set skip_unreadable = true."
        )
    return make_sheet(scanner.origin, _HEADER, cells)


def _mended(pieces: Iterator[str]) -> Iterator[str]:
    """Repair two faults of real exports that XML parsers refuse: vertical tabs and a repeated startDate."""
    rest = ""
    for piece in pieces:
        text = rest + piece.replace("\v", " ")
        cut = text.rfind("<", -_LONGEST_STATISTICS)
        text, rest = (text, "") if cut < 0 else (text[:cut], text[cut:])
        yield _SECOND_START.sub(r"\1endDate=", text)
    yield rest


class _Records(Scanner):
    def __init__(self, file: DataFile) -> None:
        super().__init__(file)
        self._batches = [pl.DataFrame(schema=_SCHEMA)]
        self._rows: list[list[int | str | None]] = []
        #: Whether the metadata that follow are those of the last row.
        self._is_open = False
        self.parser.StartElementHandler = self._start

    def gathered(self) -> pl.DataFrame:
        self._batches.append(pl.DataFrame(self._rows, schema=_SCHEMA, orient="row"))
        self._rows = []
        return pl.concat(self._batches)

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "MetadataEntry":
            if self._is_open and attributes.get("key") == _REASON:
                self._rows[-1][-1] = attributes.get("value")
            return
        self._is_open = False
        if tag == "Record" and attributes.get("type") in _TYPES:
            self._add(attributes)
        elif tag == "Workout":
            self._add(attributes | {"type": "Workout", "value": "1"})
        elif tag == "Correlation":  # The records of a meal stand outside it too.
            self.parser.StartElementHandler, self.parser.EndElementHandler = None, self._end_correlation

    def _end_correlation(self, tag: str) -> None:
        if tag == "Correlation":
            self.parser.StartElementHandler, self.parser.EndElementHandler = self._start, None

    def _add(self, attributes: dict[str, str]) -> None:
        if len(self._rows) == _BATCH_RECORDS and self.gathered().height >= MAX_RECORDS:
            self.fail(f"the export has more than {MAX_RECORDS:,} records on diabetes. Split it up.")
        self._rows.append([self.parser.CurrentLineNumber, *map(attributes.get, _HEADER)])
        self._is_open = True
