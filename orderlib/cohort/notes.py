"""Record what each stage dropped, repaired or has to warn of. Each returns its notes, and notes add up.

Notes never quote a reading or a true date, so they may go to a tracking server.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

import polars as pl

from orderlib.phrases import counted, listed

Fate = Literal["dropped", "repaired"]
#: Placeholders in a warning's text for its count and its patients. No file or column name can contain them.
NUMBER, PATIENTS = "\x00number", "\x00patients"


@dataclass(frozen=True)
class Finding:
    """A warning. Findings with the same text, from several batches or groups of patients, are merged."""

    text: str
    number: int = 0
    noun: str = "value"
    patients: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Notes:
    """`counts` has the number of values for each patient, fate and cause."""

    counts: Mapping[tuple[str, Fate, str], int] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()

    def __add__(self, other: "Notes") -> "Notes":
        return total([self, other])

    @property
    def warnings(self) -> list[str]:
        """The findings as sentences, each once and in the order in which they first came."""
        alike: dict[str, list[Finding]] = {}
        for finding in self.findings:
            alike.setdefault(finding.text, []).append(finding)
        sentences = []
        for text, found in alike.items():
            number = counted(sum(each.number for each in found), found[0].noun)
            patients = listed(sorted({who for each in found for who in each.patients}))
            sentences.append(text.replace(NUMBER, number).replace(PATIENTS, patients))
        return sentences


#: Rows after a stage, and that stage's notes.
Noted = tuple[pl.DataFrame, Notes]


def total(parts: Iterable[Notes]) -> Notes:
    counts: Counter[tuple[str, Fate, str]] = Counter()
    findings: list[Finding] = []
    for part in parts:
        counts.update(part.counts)
        findings += part.findings
    return Notes(counts, tuple(findings))


def warning(text: str, number: int = 0, noun: str = "value", patients: Iterable[str] = ()) -> Notes:
    return Notes(findings=(Finding(text, number, noun, frozenset(patients)),))


def warning_of(rows: pl.DataFrame, text: str, noun: str = "value") -> Notes:
    """A warning with the number of these rows and their patients, or none if there are no rows."""
    return warning(text, rows.height, noun, rows["patient"].unique()) if rows.height else Notes()


def dropped(rows: pl.DataFrame, cause: str, variable: str | None = None) -> Notes:
    """Count each row against its patient, and against its own variable unless one is given."""
    return _counted(rows, "dropped", cause, variable)


def repaired(rows: pl.DataFrame, cause: str, variable: str | None = None) -> Notes:
    return _counted(rows, "repaired", cause, variable)


def _counted(rows: pl.DataFrame, fate: Fate, cause: str, variable: str | None) -> Notes:
    if rows.is_empty():
        return Notes()
    groups = rows.group_by("patient", variable=pl.lit(variable) if variable else "variable").len()
    return Notes({(who, fate, f"{name}: {cause}"): number for who, name, number in groups.iter_rows()})


def drop(rows: pl.DataFrame, where: pl.Expr, cause: str) -> Noted:
    """Remove the rows that `where` selects, and count them under `cause`."""
    picked = rows.select(where.fill_null(False)).to_series()
    return (rows.filter(~picked), dropped(rows.filter(picked), cause)) if picked.any() else (rows, Notes())


def in_turn(rows: pl.DataFrame, *stages: Callable[[pl.DataFrame], Noted]) -> Noted:
    """Pass the rows through each stage, and add up the notes."""
    found = []
    for stage in stages:
        rows, notes = stage(rows)
        found.append(notes)
    return rows, total(found)


def dropping(where: pl.Expr, cause: str) -> Callable[[pl.DataFrame], Noted]:
    """`drop` as a stage for `in_turn`."""
    return lambda rows: drop(rows, where, cause)
