"""Numbers and lists as they are written for readers."""

import re
from collections.abc import Iterable

from orderlib.phrases import counted

_UNITS = {"min": "minute", "h": "hour", "d": "day"}


def listed(items: Iterable[str], word: str = "and") -> str:
    """All the items, as in a sentence: "a, b and c"."""
    *first, last = items
    return f"{', '.join(first)} {word} {last}" if first else last


def percent(share: float) -> str:
    """With a decimal below 10%."""
    return f"{share:.0%}" if abs(share) >= 0.0995 else f"{round(share, 3) + 0.0:.1%}".replace("-", "−")


def duration(step: str, steps: int = 1) -> str:
    """The length of so many steps: "8 hours" for two of "4h"."""
    match = re.fullmatch(r"(\d+)(min|h|d)", step)
    return counted(int(match[1]) * steps, _UNITS[match[2]]) if match else f"{steps} × {step}"


def answer(order: int | None) -> str:
    return "not reached" if order is None else str(order)
