"""Find where each table begins in a text file that holds several, one under another."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from orderlib.cohort.files.sheet import HEADER_ROWS, Score

#: Blank lines or rules of dashes, and then a line in which no cell begins with a digit.
_BREAK = re.compile(r'\n(?:(?:[,;\t| ]*+|"?---.*+)\n)++')
_NUMBER = re.compile(r'(?:^|[,;\t|]) ?"?-?\d')
_TIME_WORD = re.compile(r"(?i)time|date")
_MOST_TITLES = 3
_LOOK_AHEAD = 100_000

#: A function that splits a line into its cells.
Split = Callable[[str], list[str]]


@dataclass(frozen=True)
class Section:
    """One table. Its titles begin at offset `start` of the text, and its header at `header`."""

    start: int
    header: int
    names: tuple[str, ...]
    #: The table's name in the line of dashes above it, as in `-----,780G,Sensor,-----`; None without one.
    label: str | None = None


def find_sections(text: str, split: Split, score: Score) -> list[Section]:
    """The tables in the text, or none where it is one table, perhaps with its header repeated."""
    sections = list(_after_breaks(text, split, score))
    if sections and (first := _leading_table(text[: sections[0].start], split, score)):
        sections.insert(0, first)
    ruled = any(section.label is not None for section in sections[1:])
    return sections if ruled or len({section.names for section in sections}) > 1 else []


def has_break(text: str) -> bool:
    """Whether the text has a blank line or a rule, below which another table could begin."""
    return _BREAK.search(text) is not None


def has_number(line: str) -> bool:
    """Whether some cell begins with a digit, as none of a header does."""
    return _NUMBER.search(line) is not None


def _after_breaks(text: str, split: Split, score: Score) -> Iterator[Section]:
    quotes = counted_to = 0
    for gap in _BREAK.finditer(text):
        if _NUMBER.search(text[gap.end() : gap.end() + 200].partition("\n")[0]):
            continue
        quotes += text.count('"', counted_to, gap.start())
        counted_to = gap.start()
        if quotes % 2:  # A blank line within a quoted note.
            continue
        rules = [line for line in gap[0].split("\n") if "---" in line]
        lines = [*text[gap.end() : gap.end() + _LOOK_AHEAD].split("\n", _MOST_TITLES + 2), ""]
        offset = gap.end()
        for line, below in pairwise(lines[: _MOST_TITLES + 2]):
            names = _filled(split(line))
            if len(names) != 1 or _NUMBER.search(line) or "---" in line:
                known = bool(rules) or (
                    not _has_holes(split(line)) and (bool(_TIME_WORD.search(line)) or score(names) > 1)
                )
                if known and _is_header(line, names) and (len(names) > 2 or _NUMBER.search(below)):
                    yield Section(gap.start() + 1, offset, names, _label(split(rules[-1])) if rules else None)
                break
            offset += len(line) + 1


def _leading_table(text: str, split: Split, score: Score) -> Section | None:
    """The table above the first break, unless only title lines stand there."""
    lines = text.split("\n", HEADER_ROWS)
    rows = [_filled(split(line[:_LOOK_AHEAD])) for line in lines[:HEADER_ROWS]]
    headers = [at for at, names in enumerate(rows) if len(names) > 1]
    if not headers:
        return None
    at = max(headers, key=lambda at: (_is_header(lines[at], rows[at]), score(rows[at]), len(rows[at])))
    data = [row for row in rows[at + 1 :] if any(_NUMBER.match(cell) for cell in row)]
    named_values = all(len(row) <= 2 and not _NUMBER.match(row[0]) for row in data)
    if len(lines) <= HEADER_ROWS and not (data and score(rows[at]) > 1) and (len(data) < 2 or named_values):
        return None
    return Section(0, sum(len(line) + 1 for line in lines[:at]), rows[at])


def _filled(cells: Sequence[str]) -> tuple[str, ...]:
    return tuple(filter(None, map(str.strip, cells)))


def _is_header(line: str, names: Sequence[str]) -> bool:
    return len(set(names)) > 1 and not _NUMBER.search(line) and not line.startswith("#")


def _has_holes(cells: Sequence[str]) -> bool:
    """Whether a row has empty or missing cells, which makes it data without a time and not a header."""
    words = "\0".join(cell.strip().lower() for cell in cells).strip("\0").split("\0")
    return not {"", "na", "n/a", "nan", "nat", "null", "none", "-", "."}.isdisjoint(words)


def _label(rule: Sequence[str]) -> str:
    """Take a table's name from its line of dashes. Cells with digits are model and serial numbers."""
    return " ".join(filter(None, (cell.strip("- ") for cell in rule if not re.search(r"\d", cell))))
