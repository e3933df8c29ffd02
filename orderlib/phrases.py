"""Formats users' text, lists and numbers so that they are safe to print."""

import math
from collections.abc import Iterable


def printable(text: str, width: int = 200) -> str:
    """The text without control characters, cut to `width`."""
    shown = "".join(letter if letter.isprintable() else "?" for letter in text[: width + 1])
    return shown if len(shown) <= width else shown[: width - 1] + "…"


def listed(names: Iterable[str], most: int = 8) -> str:
    """The names as "a, b, c and 4 more"."""
    every = list(names)
    shown = ", ".join(printable(name, 60) for name in every[:most])
    return shown if len(every) <= most else f"{shown} and {len(every) - most} more"


def joined(items: Iterable[str], word: str = "and") -> str:
    """All the items, as in a sentence: "a, b and c"."""
    *first, last = items
    return f"{', '.join(first)} {word} {last}" if first else last


def counted(number: int, noun: str) -> str:
    """A count with its noun: "1 step", "1,200 steps"."""
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def percent(share: float) -> str:
    """Format a share as a percentage, with one decimal below 10%."""
    return f"{share:.0%}" if abs(share) >= 0.0995 else f"{round(share, 3) + 0.0:.1%}".replace("-", "−")


def figure(value: float, digits: int = 3) -> str:
    """A number to so many significant digits, with an exponent only where it is tiny."""
    if value == 0:
        return "0"
    if abs(value) < 1e-6:
        return f"{value:.1e}".replace("-", "−")
    decimals = max(0, digits - 1 - math.floor(math.log10(abs(float(f"{value:.{digits}g}")))))
    return f"{value:,.{decimals}f}".replace("-", "−")
