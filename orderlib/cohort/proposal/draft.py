"""Hold proposed settings with their reasons, and write them as TOML with users' text safely quoted."""

import json
import re
import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from orderlib.phrases import printable

Values = dict[str, Any]
_WIDTH = 110


@dataclass(frozen=True)
class Doubt:
    """A point that the values leave open, for the user to check. `instead` holds the alternative settings."""

    text: str
    instead: Values = field(default_factory=dict)


@dataclass(frozen=True)
class Offer:
    """A proposed variable. One that is not `taken` is written as a comment."""

    source: str
    entry: Values
    remark: str = ""
    taken: bool = True

    @property
    def is_state(self) -> bool:
        return self.taken and self.entry.get("role") == "state" and not self.entry.get("carry")


@dataclass(frozen=True)
class Draft:
    """One interpretation of a cohort as settings.

    `patients` and `steps` are the counts expected, if known.
    """

    layout: str
    settings: Values
    variables: dict[str, Offer] = field(default_factory=dict)
    tables: list[Values] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)
    #: By reason, the columns, codes or files that are not read.
    left_out: dict[str, list[str]] = field(default_factory=dict)
    patients: int | None = None
    steps: int | None = None


def as_toml(draft: Draft, heading: Iterable[str] = ()) -> str:
    lines = [line for sentence in heading for line in _comment(sentence)]
    if any(doubt.instead for doubt in draft.doubts):
        lines += _comment("If you uncomment a line, remove the other line that has the same key.")
    lines += ["", *assignments(draft.settings)]
    for doubt in draft.doubts:
        lines += [
            "",
            *_comment(f"Check: {doubt.text}"),
            *(f"# {line}" for line in assignments(doubt.instead)),
        ]
    if draft.variables:
        lines += ["", "[variables]"]
    for name, offer in draft.variables.items():
        (line,) = assignments({name: offer.entry})
        remark = f"  # {printable(offer.remark)}" if offer.remark else ""
        lines.append(("" if offer.taken else "# ") + line + remark)
    for table in draft.tables:
        lines += ["", "[[tables]]", *assignments(table)]
    if draft.left_out:
        lines += ["", "# Left out:"]
    for reason, names in draft.left_out.items():
        lines += _comment(f"- {reason}: {', '.join(printable(name or '(no name)') for name in names)}", "  ")
    return "\n".join(lines).strip() + "\n"


def assignments(values: Mapping[str, Any]) -> list[str]:
    return [
        f"{key if re.fullmatch(r'[A-Za-z0-9_-]+', key) else _value(key)} = {_value(value)}"
        for key, value in values.items()
    ]


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(assignments(value))} }}" if value else "{}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, bool | int | float):
        return str(value).lower()
    quoted = json.dumps(str(value), ensure_ascii=False)
    return "".join(letter if letter.isprintable() else f"\\U{ord(letter):08X}" for letter in quoted)


def _comment(text: str, indent: str = "") -> list[str]:
    text = printable(" ".join(text.split()), len(text) + 1)
    return textwrap.wrap(
        text, _WIDTH, initial_indent="# ", subsequent_indent=f"# {indent}", break_on_hyphens=False
    )
