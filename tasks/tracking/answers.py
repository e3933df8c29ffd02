"""Describes how the answer differs between two runs of a cohort."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from orderlib.phrases import counted

MINUTES = {"day": 1440, "hour": 60, "minute": 1}
#: The tags that hold the answer, each with its subject in a sentence and its name in the runs table.
PARTS = {
    "history": ("The history to use for", ""),
    "sufficient_order": ("The steps to use for", "steps "),
    "order": ("The order of", "order "),
}


@dataclass(frozen=True)
class Move:
    """A part of the answer that is no longer the same."""

    tag: str
    change: str

    def sentence(self, cohort: str) -> str:
        return f"{PARTS[self.tag][0]} {cohort} went from {self.change}."

    def __str__(self) -> str:
        return PARTS[self.tag][1] + self.change


def moves(before: Mapping[str, str], after: Mapping[str, str]) -> list[Move]:
    """List what changed. The duration comes first, since step counts mislead if the step has changed."""
    pairs = {tag: [_in_largest_unit(tags.get(tag, "")) for tags in (before, after)] for tag in PARTS}
    return [Move(tag, f"{old} to {new}") for tag, (old, new) in pairs.items() if old and new and old != new]


def _in_largest_unit(text: str) -> str:
    """Write "120 minutes" as "2 hours". Any other text stays as it is."""
    match = re.fullmatch(r"([\d,]+) (minute|hour|day)s?", text)
    if not match:
        return text
    minutes = int(match[1].replace(",", "")) * MINUTES[match[2]]
    return next(counted(minutes // size, unit) for unit, size in MINUTES.items() if minutes % size == 0)
