"""Find the possible sources of each row's patient id: a column, or the name of its file, folder or sheet."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from orderlib.cohort.proposal import names
from orderlib.cohort.proposal.columns import Column, share, varying_share
from orderlib.cohort.proposal.draft import Doubt, Values
from orderlib.cohort.proposal.sample import Table

#: How many columns are scored as the id, and how many of the best are then paired with every possible time.
_WEIGHED, _PAIRED = 30, 8
#: A part of the file names that more files than this share, on average, names a site or group, not a person.
_STAYS_A_PERSON = 5


@dataclass(frozen=True, eq=False)
class Owner:
    """One way to assign each row a patient. `codes` is -1 in a row without one."""

    settings: Values
    codes: np.ndarray
    ids: frozenset[str]
    column: Column | None = None
    #: How well its name fits an id, from -1 to 1, and how well its values do.
    named: float = 0.0
    merit: float = 0.0
    doubt: Doubt | None = None

    @property
    def count(self) -> int:
        return len(np.unique(self.codes[self.codes >= 0]))

    @property
    def label(self) -> str:
        if self.column:
            return self.column.name
        return f"the name of the {self.settings.get('patient_from', 'file')}"


def id_name_merit(name: str) -> float:
    if names.says(names.GROUP, name):
        return -0.5
    if names.says(names.PERSON, name) and not re.search(r"\b(age|weight|type|days?)\b", names.words(name)):
        return 1.0
    if names.says(names.TIME, name) or names.says(names.BEEP, name):
        return -1.0
    if names.says(names.KEY, name) or names.says(names.STAY, name):
        return 0.9
    return 0.5 if names.says(names.UNIT, name) else 0.0


def column_owner(column: Column, merit: float = 0.0) -> Owner:
    ids = frozenset(column.text.drop_nulls().unique().str.strip_suffix(".0"))
    # An id such as "12b" among numbers is an id all the same.
    codes = column.text.rank("dense").cast(pl.Int64).fill_null(0).to_numpy() - 1
    codes = codes if column.words else column.codes
    return Owner({"patient_column": column.name}, codes, ids, column, id_name_merit(column.name), merit)


def column_owners(table: Table, declared: str | None) -> list[Owner]:
    """Rank the possible id columns.

    An id is nearly always filled, repeats, and often groups adjacent rows.
    """
    if declared and (found := [each for each in table.columns if each.name == declared]):
        return [replace(column_owner(found[0]), named=1.0)]
    possible = [
        each
        for each in table.columns
        if each.name and share(each.known) > 0.9 and each.distinct <= 0.8 * table.rows
        if each.kind == "label" or each.is_whole or id_name_merit(each.name) > 0.5
        if each.distinct > 1 or id_name_merit(each.name) > 0.5
        if not (each.distinct == 2 and np.isin(each.numbers, (0, 1)).all())
    ]
    possible.sort(key=lambda each: -id_name_merit(each.name) - _in_blocks(each))
    varied = [each for each in table.columns if each.distinct > 1]
    owners = []
    for column in possible[:_WEIGHED]:
        fixed = sum(varying_share(each, column.codes) == 0 for each in varied if each is not column)
        owners.append(column_owner(column, _in_blocks(column) + 0.25 * min(fixed, 3)))
    return sorted(owners, key=lambda each: -each.merit - 2 * each.named)[:_PAIRED]


def _in_blocks(column: Column) -> float:
    """Score from 1, if each value's rows are adjacent, to near 0, if no two neighbours are equal."""
    changes = np.count_nonzero(np.diff(column.codes))
    return (len(column.codes) - 1 - changes) / max(len(column.codes) - column.distinct, 1)


def file_owner(table: Table, others: Sequence[Table]) -> Owner:
    """Take the id from the names of files, folders or sheets. `others` are the cohort's other tables."""
    stems = [file.plain.stem for file in table.files]
    folders = [file.plain.parent.name for file in table.files]
    settings: Values = {"patient_from": "file"}
    series, ids, doubt = stems, stems, None
    if len(set(table.files)) == 1 < len(set(table.sheet_names)):
        settings, series = {"patient_from": "sheet"}, list(table.sheet_names)
        ids = series
    elif len(set(stems)) < len(set(folders)):
        settings, series, ids = {"patient_from": "folder"}, folders, folders
    elif found := _name_pattern(stems, any(len(set(each.files)) > 1 for each in others)):
        pattern, ids = found
        settings = {"file_pattern": pattern}
        series = stems if "{stay}" in pattern else ids
        text = (
            "A part of each file's name is taken for the person's id. "
            "If each file is a different person, use instead:"
        )
        doubt = Doubt(text, {"patient_from": "file"})
    codes = np.unique(series, return_inverse=True)[1][table.sheet_of_row]
    several = len(set(series)) > 1
    return Owner(settings, codes, frozenset(ids), None, 0.6 * several, 1.0 * several, doubt)


def _name_pattern(stems: list[str], has_siblings: bool) -> tuple[str, list[str]] | None:
    """Infer a `file_pattern` and each file's person, where a person has several stays or kinds of file."""
    parts = [re.split(r"([_ -])", stem) for stem in stems]
    if len(stems) < 2 or len({tuple(each[1::2]) for each in parts}) > 1 or len(parts[0]) < 3:
        return None
    varying = [at for at, tokens in enumerate(zip(*parts, strict=True)) if len(set(tokens)) > 1]
    if not varying:
        return None
    persons = [each[varying[0]] for each in parts]
    fields = {varying[0]: "{patient}"}
    if len(set(persons)) < len(set(stems)):
        if len(stems) > _STAYS_A_PERSON * len(set(persons)) or re.fullmatch(r"(19|20)\d\d", persons[0]):
            return None
        stays = [
            at for at in varying[1:] if len({(each[varying[0]], each[at]) for each in parts}) == len(stems)
        ]
        if not stays:
            return None
        fields[stays[0]] = "{stay}"
    elif not has_siblings:
        return None
    return "".join(mark if at % 2 else fields.get(at, "*") for at, mark in enumerate(parts[0])), persons
