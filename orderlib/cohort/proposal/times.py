"""Find the columns that may hold a table's times, and measure how times move within a series."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orderlib.cohort.proposal import names
from orderlib.cohort.proposal.columns import DAY_SECONDS, Column, share
from orderlib.cohort.proposal.draft import Values
from orderlib.cohort.proposal.owners import id_name_merit
from orderlib.cohort.proposal.sample import Table


@dataclass(frozen=True, eq=False)
class Time:
    """A column of times, or those of a date and a clock. With no column, the rows' order is the time."""

    columns: tuple[Column, ...]
    values: np.ndarray
    #: How well its name fits a time, from 0 to 1.
    named: float = 0.0

    @property
    def label(self) -> str:
        return " with ".join(each.name for each in self.columns) or "the order of the rows"

    @property
    def kind(self) -> str:
        return self.columns[0].kind if self.columns else "order"

    @cached_property
    def codes(self) -> np.ndarray:
        return np.where(np.isnan(self.values), -1, np.unique(self.values, return_inverse=True)[1])


def time_name_merit(column: Column) -> float:
    if names.says(names.KEY, column.name) and "visit" not in column.name.lower():
        return 0.0
    if column.kind != "number" or names.says(names.TIME, column.name) or names.says(names.BEEP, column.name):
        return 0.6 if names.says(names.OTHER_TIME, column.name) else 1.0
    return 0.0


def possible_times(table: Table, given: Values) -> list[Time]:
    declared = np.atleast_1d(given.get("time_column", [])).tolist()[:1]
    usable = [
        each
        for each in table.columns
        if each.name and each.kind in ("number", "date", "clock") and share(each.known) > 0.5
    ]
    chosen = [each for each in usable if each.name in declared]
    clocks = [each for each in usable if each.kind == "clock" and np.nanmax(each.numbers) <= DAY_SECONDS]
    times = []
    for column in chosen or usable:
        merit = 1.0 if chosen else time_name_merit(column)
        is_other = not merit and (is_row_number(column) or names.says(names.DESIGN, column.name))
        if is_other or (not chosen and id_name_merit(column.name) > 0.5):
            continue
        if column.kind == "date" and not np.any(column.numbers[column.known] % DAY_SECONDS):
            times += [
                Time((column, clock), column.numbers + clock.numbers, min(merit, time_name_merit(clock)))
                for clock in clocks[:3]
            ]
        if column.distinct > (1 if merit else 2):
            times.append(Time((column,), column.numbers, merit))
    return times


def is_row_number(column: Column) -> bool:
    return names.says(names.ROW_NUMBER, column.name) or (column.is_whole and column.is_unique)


def rising_share(series: np.ndarray, values: np.ndarray, order: np.ndarray | None = None) -> float:
    """The share of changes within a series, in the file's order, that go up. 0 if there are none."""
    order = np.argsort(series, kind="stable") if order is None else order
    changes = np.diff(values[order])[np.diff(series[order]) == 0]
    return share(changes[(changes != 0) & ~np.isnan(changes)] > 0)


def spacings(series: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The times between neighbouring distinct times of each series."""
    order = np.lexsort((values, series))
    gaps = np.diff(values[order])[np.diff(series[order]) == 0]
    return gaps[gaps > 0]
