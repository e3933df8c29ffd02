"""Find the columns that may hold each row's patient and time, and rank these interpretations ("readings")."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from orderlib.cohort.proposal import names
from orderlib.cohort.proposal.columns import Column, combined, share, varying_share
from orderlib.cohort.proposal.draft import Values
from orderlib.cohort.proposal.owners import Owner, column_owners, file_owner, id_name_merit
from orderlib.cohort.proposal.sample import Table
from orderlib.cohort.proposal.times import (
    Time,
    is_row_number,
    possible_times,
    rising_share,
    spacings,
    time_name_merit,
)

#: The share of rows that a rule must hold in. Real tables have a few repeats and slips.
NEARLY_ALL = 0.95
_MOST_BEEPS = 60
_VISIT_NUMBER = r"([0-9]+)"


@dataclass(frozen=True, eq=False)
class Keys:
    """One reading of a table. At most one of `code`, `beep`, `stay` and `stop` explains repeated times."""

    owner: Owner
    time: Time
    code: Column | None = None
    value: Column | None = None
    beep: Column | None = None
    stay: Column | None = None
    stop: Column | None = None
    score: float = 0.0

    @cached_property
    def series(self) -> np.ndarray:
        return combined(self.owner.codes, self.stay.codes) if self.stay else self.owner.codes

    @cached_property
    def moments(self) -> np.ndarray:
        """A code for each series and time, which rises with the time within a series."""
        return combined(self.series, self.time.codes, *([self.beep.codes] if self.beep else []))

    @cached_property
    def placed(self) -> np.ndarray:
        return (self.owner.codes >= 0) & (self.time.codes >= 0)

    @property
    def columns(self) -> list[Column]:
        parts = (
            self.owner.column,
            *self.time.columns,
            self.code,
            self.value,
            self.beep,
            self.stay,
            self.stop,
        )
        return [each for each in parts if each]

    @property
    def is_named(self) -> bool:
        return self.owner.named > 0 and self.time.named > 0


def find_keys(table: Table, others: Sequence[Table], given: Values) -> list[Keys]:
    """Rank the possible readings of a table. `given` holds the user's own settings, which are kept."""
    by_file = file_owner(table, others)
    from_names = given.keys() & {"patient_from", "file_pattern"}
    owners = [] if from_names else column_owners(table, given.get("patient_column"))
    if not any(each.label == given.get("patient_column") for each in owners):
        owners.append(by_file)
    if any(each.is_unique and id_name_merit(each.name) == 1 for each in table.columns):
        owners = [each for each in owners if each.named > 0.5]  # The table lists people, one a row.
    times, pairs = possible_times(table, given), _codes_and_values(table, given)
    found = []
    for owner in owners:
        order = np.argsort(owner.codes, kind="stable")
        for time in times:
            if owner.column in time.columns:
                continue
            # A time rises within a person. In a shuffled table, only a name or shared values point to one.
            shared = 4 * time.codes.max() < table.rows and time.columns[0].is_whole and owner.named > 0
            if time.named or shared or rising_share(owner.codes, time.values, order) >= NEARLY_ALL:
                keys = _explained(Keys(owner, time), table, pairs)
                if keys and (score := _score(keys, table, by_file)) is not None:
                    found.append(replace(keys, score=score))
    if not given.get("time_column"):
        found += _in_row_order(table, owners, found)
    return sorted((_with_stays(keys, table) for keys in found), key=lambda keys: -keys.score)


def _with_stays(keys: Keys, table: Table) -> Keys:
    """Add the column of stays to a reading, if the table has one and some people have several stays."""
    for column in table.columns if keys.owner.column and not keys.stay else ():
        if column not in keys.columns and names.says(names.STAY, column.name) and column.known.all():
            finer = replace(keys, stay=column)
            if keys.owner.count <= finer.series.max() < table.rows / 3:
                return finer
    return keys


def _codes_and_values(table: Table, given: Values) -> list[tuple[Column, Column, bool]]:
    """List the possible (code, value) columns of a long table, and whether the names of both suggest that."""
    values = [
        each
        for each in table.columns
        if each.name == given.get("value_column")
        or (names.says(names.VALUE, each.name) and each.distinct > 1)
    ]
    values.sort(
        key=lambda each: (each.name != given.get("value_column"), each.kind != "number", -each.known.sum())
    )
    measured = [each for each in table.columns if each.kind == "number" and not time_name_merit(each)]
    measured = [each for each in measured if id_name_merit(each.name) <= 0 and not is_row_number(each)]
    pairs = []
    for code in table.columns:
        named = names.says(names.CODE, code.name) or code.name == given.get("variable_column")
        if not code.name or code in values or 2 * code.distinct > table.rows or share(code.known) < 0.9:
            continue
        if not (code.kind == "label" or (named and code.is_whole)) or id_name_merit(code.name) == 1:
            continue
        if names.says(names.TIME, code.name) and not named:
            continue
        rest = [each for each in measured if each is not code]
        if named and values:
            pairs.append((code, values[0], True))
        elif len(rest) == 1 and code.distinct > 1 and (named or values or _separates(code, rest[0])):
            pairs.append((code, rest[0], False))
    declared = given.get("variable_column")
    return sorted(
        pairs,
        key=lambda pair: (pair[0].name != declared, not pair[2], pair[0].kind != "label", -pair[0].distinct),
    )


def _separates(code: Column, value: Column) -> bool:
    """Whether the codes explain most of the values' ranks, as they do for variables on their own scales."""
    rows = code.known & value.known
    group, ranks = code.codes[rows], value.codes[rows].astype(float)
    means = np.bincount(group, ranks) / np.maximum(np.bincount(group), 1)
    return bool(rows.any() and np.var(ranks - means[group]) < 0.3 * np.var(ranks))


def _uniqueness(keys: Keys, *more: Column) -> float:
    codes = combined(keys.moments, *(each.codes for each in more)) if more else keys.moments
    return np.count_nonzero(np.bincount(codes[keys.placed])) / max(int(keys.placed.sum()), 1)


def _explained(keys: Keys, table: Table, pairs: list[tuple[Column, Column, bool]]) -> Keys | None:
    """Add to a reading the column that tells apart rows with the same time. Return None if none does."""
    if len(spacings(keys.series, keys.time.values)) < max(keys.owner.count / 4, 1):
        return None  # The time is fixed for a person.
    for code, value, named in pairs:
        if code in keys.columns or value in keys.columns:
            continue
        mixed = varying_share(code, keys.series) > 0.2 and (named or keys.owner.count > 1)
        if not named and _uniqueness(keys) >= NEARLY_ALL:  # Then it may as well be a label beside a number.
            hinted = names.says(names.CODE, code.name) or names.says(names.VALUE, value.name)
            mixed = mixed and hinted and _separates(code, value)
        if (mixed or code.distinct == 1) and _uniqueness(keys, code) >= (0.5 if named else NEARLY_ALL):
            return replace(keys, code=code, value=value)
    rest = [each for each in table.columns if each.name and each not in keys.columns]
    if stop := next((each for each in rest if _is_stop(keys, each)), None):
        return replace(keys, stop=stop)
    unique = _uniqueness(keys)
    if unique >= NEARLY_ALL:
        return keys
    if keys.time.named:
        for finer in _finer_keys(keys, rest):
            if _uniqueness(finer) >= NEARLY_ALL:
                return finer
    return keys if keys.is_named and keys.owner.named > 0.5 and unique > 0.3 else None


def _is_stop(keys: Keys, column: Column) -> bool:
    """Whether each row lasts until this column's time, at which the series' next row begins."""
    start = keys.time.values
    if column.kind != keys.time.kind or share(column.numbers >= start) < 0.9:
        return False
    rows = np.unique(keys.moments, return_index=True)[1]
    follows = (column.numbers[rows][:-1] == start[rows][1:])[np.diff(keys.series[rows]) == 0]
    lengths = np.round(column.numbers - start, 6)
    return share(follows) > 0.8 and share(lengths == np.nanmedian(lengths)) < 0.8


def _finer_keys(keys: Keys, rest: list[Column]) -> Iterator[Keys]:
    """Yield readings that add a beep within each day, or stays in each of which the time starts anew."""
    rest = [each for each in rest if share(each.known) > NEARLY_ALL and each.distinct > 1]
    lead = keys.time.columns[0]
    is_day = len(keys.time.columns) == 1 and (lead.kind == "date" or names.says(names.DAY, lead.name))
    is_year = names.time_unit(lead.name) == "years"
    for column in sorted(rest, key=lambda each: not names.says(names.BEEP, each.name)):
        if not column.is_whole or column.distinct > _MOST_BEEPS or np.nanmin(column.numbers) < 0:
            continue
        counts = rising_share(keys.moments, column.numbers) >= NEARLY_ALL and (
            rising_share(keys.series, keys.time.values) >= NEARLY_ALL
        )
        is_longer = names.time_unit(column.name) in ("weeks", "months", "years")
        if is_day and not is_longer and (counts or names.says(names.BEEP, column.name)):
            yield replace(keys, beep=column)
        if is_year and names.says(names.PART_OF_YEAR, column.name):
            yield replace(keys, beep=column)
    if keys.owner.named > 0 and keys.owner.column and not names.says(names.BEEP, lead.name):
        for column in sorted(rest, key=lambda each: (-id_name_merit(each.name), each.distinct)):
            finer = replace(keys, stay=column)
            if (column.kind == "label" or column.is_whole) and finer.series.max() < len(finer.series) / 2.5:
                yield finer


def _score(keys: Keys, table: Table, by_file: Owner) -> float | None:
    """Score a reading. Return None if it could well fit by chance a table that is not longitudinal."""
    owner, time = keys.owner, keys.time
    series = combined(keys.series, keys.code.codes) if keys.code else keys.series
    rising = rising_share(series, time.values)
    ordered = max(rising, 1 - rising if time.named else 0) >= NEARLY_ALL
    gaps = np.round(spacings(series, time.values), 6)
    regular = share(gaps == np.median(gaps)) if len(gaps) else 0.0
    shared = 1 - (time.codes.max() + 1) / (keys.moments.max() + 1)
    is_grid = regular > 0.7 and shared > 0.4
    if owner.count == 1 and not owner.named:
        if not (time.named == 1 and ordered and (regular > 0.5 or time.kind != "number")):
            return None
    elif not (ordered or is_grid or (keys.is_named and (owner.named > 0.5 or shared > 0.5))):
        return None
    elif not keys.is_named:
        # Chance makes a few short series rise, and so does sorting a whole table by any measurement.
        is_sorted = np.count_nonzero(np.diff(time.values) < 0) < owner.count / 4
        if len(gaps) < 10 or not (is_grid or (ordered and not is_sorted) or time.kind == "date"):
            return None
        is_panel = ordered and owner.count >= 5 and (is_grid or (shared > 0.8 and owner.merit > 1.2))
        if owner.named <= 0 and not time.named and not is_panel:
            return None
    unique = 1.0 if keys.stop else _uniqueness(keys, *([keys.code] if keys.code else []))
    score = owner.merit + 2 * owner.named + 2 * time.named + ordered + 0.7 * regular + 0.3 * shared
    score += 4 * (unique - 1) + 2 * (share(keys.placed) - 1) + 0.1 * (time.kind == "date")
    score += 2 * bool(keys.stop) - 0.8 * bool(keys.stay) + 0.3 * (time.named > 0 and _has_unit(time))
    if keys.beep:
        score += 0.5 if names.says(names.BEEP, keys.beep.name) else -0.2
    if (
        owner.column
        and owner.named <= 0
        and _uniqueness(Keys(by_file, time)) == 1
        and (rising_share(by_file.codes, time.values) == 1)
    ):
        score -= 2  # The times run on from one value to the next, so that these may be phases of one record.
    return score


def _has_unit(time: Time) -> bool:
    return time.kind != "number" or names.time_unit(time.label) is not None


def _in_row_order(table: Table, owners: list[Owner], found: list[Keys]) -> list[Keys]:
    """List readings that take the row order as the time.

    Only a name can then tell an id from a mere group.
    """
    order = Time((), np.arange(table.rows, dtype=float))
    return [
        Keys(owner, order, score=owner.merit + 2 * owner.named)
        for owner in owners
        if owner.named > 0.5 and 2 * owner.count <= table.rows
        if not any(keys.owner is owner and keys.time.named for keys in found)
    ]


def unordered_visits(table: Table, keys: Keys) -> Column | None:
    """A column of labels such as "Week 4", if it shows that the file's order is not that of time."""
    for column in table.columns:
        if (
            column.kind == "label"
            and names.says(names.TIME, column.name)
            and varying_share(column, keys.series) > 0.5
        ):
            stem = column.text.str.replace(_VISIT_NUMBER, "")
            numbers = column.text.str.extract(_VISIT_NUMBER).cast(pl.Float64).to_numpy()
            alike = (stem == stem.drop_nulls().mode().sort()[0]).fill_null(False).to_numpy() & ~np.isnan(
                numbers
            )
            if share(alike) > 0.5 and rising_share(keys.series[alike], numbers[alike]) < NEARLY_ALL:
                return column
    return None
