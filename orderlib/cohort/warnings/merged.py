"""Merge a warning that many files or patients share into one."""

import re
from collections.abc import Iterable

from orderlib.phrases import listed

_NUMBER = re.compile(r"(?<!\w)\d[\d,.]*%?(?!\w)")
_WORD_END = re.compile(r"[\s:,]|'s|$")
_LEAST_REPEATS = 3
#: An opening of at least this many words before a colon is enough to identify the kind of warning.
_TELLING_WORDS = 6


def merged(warnings: Iterable[str], names: Iterable[str]) -> tuple[str, ...]:
    """Merge warnings that differ only in numbers and in `names`, of files and patients, and count them."""
    known = set(names)
    groups: dict[str, list[tuple[str, str]]] = {}
    for text in dict.fromkeys(warnings):
        pattern, subject = _pattern(text, known)
        groups.setdefault(pattern, []).append((text, subject))
    told = []
    for (first, own), *others in groups.values():
        if len(others) + 1 < _LEAST_REPEATS:
            told += [first, *(text for text, _ in others)]
            continue
        subjects = [each for each in dict.fromkeys(name for _, name in others) if each not in ("", own)]
        where = f": {listed(subjects, 5)}" if subjects else ""
        told.append(f"{first} Likewise {len(others):,} more times{where}.")
    return tuple(told)


def _pattern(text: str, names: set[str]) -> tuple[str, str]:
    """Return the part that a warning shares with similar ones, and the file or patient that it is about."""
    lead = "Skipped " if text.startswith("Skipped ") else ""
    rest = text.removeprefix(lead)
    openings = [rest[: end.start()] for end in _WORD_END.finditer(rest[:300])]
    subject = next((each for each in reversed(openings) if each in names), "")
    if subject:
        return lead + "*" + _NUMBER.sub("#", rest.replace(subject, "")).replace("s ", " "), subject
    opening, colon, _ = text.partition(": ")
    if colon and len(opening.split()) >= _TELLING_WORDS:
        return opening, ""
    words = [word.removesuffix("'s") for word in text.split()]
    pattern = " ".join("*" if word in names else word for word in words)
    return pattern, next((word for word in words if word in names and not word.isalpha()), "")
