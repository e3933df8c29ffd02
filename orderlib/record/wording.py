"""Formats durations, lists and adjustments for readers."""

import re
from collections.abc import Sequence

from orderlib.estimate.advice import ADJUSTMENT_WORDS
from orderlib.phrases import counted, joined

_UNITS = {"min": "minute", "h": "hour", "d": "day", "mo": "month", "y": "year"}


def conditions(given: Sequence[str]) -> str:
    """Put the adjustments in words."""
    return joined([ADJUSTMENT_WORDS.get(name, name) for name in given]) if given else "none"


def few(names: Sequence[str], plural: str, most: int = 6) -> str:
    """The names, or their number where they are too many for a sentence."""
    return joined(names) if len(names) <= most else f"{len(names)} {plural}"


def scope(exact: bool, searched_lag: int, given: Sequence[str]) -> str:
    """Say in one line whether the order is exact, how far the search went, and with which adjustments."""
    reach = f"Searched up to lag {searched_lag}."
    return f"Exact: {'yes' if exact else 'no'}. {reach} Adjustments: {conditions(given)}."


def has_length(step: str) -> bool:
    """Whether a step is a length of time, and not a beep, a row or a visit."""
    return step[:1].isdigit()


def duration(step: str, steps: int = 1) -> str:
    """The length of so many steps: "8 hours" for two of "4h"."""
    if not has_length(step):
        return counted(steps, step)
    match = re.fullmatch(r"(\d+)(min|h|d|mo|y)", step)
    return counted(int(match[1]) * steps, _UNITS[match[2]]) if match else f"{steps} × {step}"


def answer(order: int | None) -> str:
    return "not reached" if order is None else str(order)
