"""Holds patients' steps by variable name and in original units, from arrays, a frame or a cohort."""

import hashlib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from orderlib.cohort.settings import CLOCK_CONTEXT, CohortSettings
from orderlib.cohort.step_table import CLOCK, Cohort
from orderlib.errors import InputError, OrderWarning
from orderlib.panel.arrays import read_series
from orderlib.panel.build import Panel, build_panel
from orderlib.panel.frames import split_frame
from orderlib.panel.indexes import check_indexes
from orderlib.panel.roles import carried, chosen_names, is_static
from orderlib.panel.shifts import Shift, with_shifts
from orderlib.phrases import listed
from orderlib.state.summaries import Timeline


@dataclass(frozen=True, eq=False)
class Recorded:
    """All series end to end. Row t holds a state and the action that is chosen in it. A NaN is a hole."""

    columns: dict[str, np.ndarray]  #: a category holds codes
    states: tuple[str, ...]
    actions: tuple[str, ...]
    context: tuple[str, ...]
    lengths: tuple[int, ...]
    persons: tuple[Any, ...]  #: whose each series is
    shown: np.ndarray  #: whether a row is the user's own, and not one that marks a gap
    #: What each category's codes stand for.
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    carry: tuple[str, ...] = ()
    clock: np.ndarray | None = None  #: (n, 2) the hour of day and the weekday
    spacing: np.ndarray | None = None  #: (n,) the time since the visit before
    #: Why a text column may not be a category. That prevents selecting a state, but not applying one.
    doubts: Mapping[str, str] = field(default_factory=dict)
    grid: float | None = None  #: of a frame with times

    @classmethod
    def of_arrays(
        cls,
        states: Any,
        actions: Any = None,
        *,
        context: Any = None,
        categories: Any = None,
        carry: Any = None,
        shift: Shift = None,
        data: Any = None,
        patient: Any = None,
        time: Any = None,
        grid: float | None = None,
    ) -> "Recorded":
        """Read the data as `estimate_order` takes them."""
        frame = None
        if data is not None:
            frame = split_frame(data, (states, actions, context), patient, time, grid)
            states, actions, context = frame.roles
        elif patient is not None or time is not None:
            raise InputError("patient and time name columns of data. Pass the frame as data=.")
        first = read_series(states, "states", None)
        first, taken, _ = with_shifts(first, read_series(actions, "actions", None, like=first), shift)
        parts = first, taken, read_series(context, "context", None, like=first)
        check_indexes(states, actions, context)
        columns = {
            name: values for part in parts for name, values in zip(part.names, part.values.T, strict=True)
        }
        labels = {name: words for part in parts for name, words in part.labels.items()}
        named, held = chosen_names(categories, "categories", parts), chosen_names(carry, "carry", parts)
        if doses := [name for name in taken.names if name in held]:
            warnings.warn(
                f"carry names the action {listed(doses)}, so the state holds only its previous value, as "
                "context, and the selection ignores the action's effect on the next state. Leave it out of "
                "carry, and fill in its missing values: use 0 where nothing was given.",
                OrderWarning,
                stacklevel=3,
            )
        for name in {*named, *(n for part in parts for n in part.categories)}:
            if name not in labels:
                values = np.unique(columns[name][~np.isnan(columns[name])])
                labels[name] = tuple(f"{value:.15g}" for value in values)
                columns[name] = np.where(
                    np.isnan(columns[name]), np.nan, np.searchsorted(values, columns[name])
                )
        return cls(
            columns,
            parts[0].names,
            parts[1].names,
            parts[2].names,
            first.lengths,
            persons=tuple(range(len(first.lengths))),
            shown=frame.shown if frame else np.ones(len(first.values), dtype=bool),
            labels=labels,
            carry=tuple(held),
            clock=np.vstack(frame.clock) if frame and frame.clock else None,
            spacing=np.concatenate(frame.spacing) if frame and frame.spacing else None,
            grid=frame.grid if frame else None,
            doubts={name: why for part in parts for name, why in part.doubts.items() if name not in named},
        )

    @classmethod
    def of_cohort(cls, cohort: Cohort, settings: CohortSettings, everyone: bool = False) -> "Recorded":
        """Take the patients and variables of the estimate or, with `everyone`, all in the table."""
        shown = np.ones(cohort.table.height, dtype=bool)
        if cohort.days is not None:
            dawns = cohort.table.select(
                (cohort.days.diff().fill_null(0) > 0) & pl.col("patient").is_first_distinct().not_()
            )
            shown = np.insert(shown, np.flatnonzero(dawns.to_series()), False)
        cohort = cohort.with_nights()
        people = {
            each.id: each.person or each.id for each in cohort.summary.patients if everyone or each.included
        }
        kept = cohort.table["patient"].is_in(list(people))
        table, series = cohort.table.filter(kept), cohort.table["patient"].filter(kept).rle().struct.unnest()
        variables = [
            each
            for each in cohort.summary.variables
            if cohort.column_of(each.name) and (everyone or each.used)
        ]
        sources = {each.name: pl.col(str(cohort.column_of(each.name))) for each in variables}
        sources |= {name: CLOCK[name] for name in CLOCK_CONTEXT if name in settings.context}
        roles = {each.name: each.role for each in variables}
        states, actions = (
            tuple(name for name in roles if roles[name] == role) for role in ("state", "action")
        )
        spacing = cohort.spacing_column(settings)
        return cls(
            {
                name: table.select(source.cast(pl.Float64)).to_series().to_numpy()
                for name, source in sources.items()
            },
            states,
            actions,
            tuple(name for name in sources if roles.get(name, "context") == "context"),
            tuple(series["len"]),
            persons=tuple(people[each] for each in series["value"]),
            shown=shown[kept.to_numpy()],
            labels={name: words for name, words in cohort.labels.items() if name in sources},
            carry=tuple(each.name for each in variables if each.carry),
            clock=table.select(**CLOCK).to_numpy() if settings.has_clock else None,
            spacing=None if spacing is None else table.select(spacing).to_series().to_numpy(),
        )

    @cached_property
    def start(self) -> np.ndarray:
        """The first row of each row's series."""
        return np.repeat(np.cumsum(self.lengths) - self.lengths, self.lengths)

    @cached_property
    def lasting(self) -> tuple[str, ...]:
        """The variables that are carried, or never change in a series, and so hold beyond their step."""
        names = (*self.states, *self.actions, *self.context)
        return tuple(
            name for name in names if name in self.carry or is_static(self.columns[name], self.start)
        )

    def latest(self, values: np.ndarray, is_action: bool) -> tuple[np.ndarray, np.ndarray]:
        """The last value that is known before each row's action is chosen, and its age in steps."""
        return carried(self._earlier(values) if is_action else values, self.start)

    def _earlier(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.arange(len(values)) == self.start, np.nan, np.roll(values, 1))

    def timeline(self, states: tuple[str, ...]) -> Timeline:
        """Place each row in its series. A row in which none of `states` is known is a gap."""
        rows = np.arange(len(self.start))
        gap = np.all([np.isnan(self.columns[name]) for name in states], axis=0) if states else ~self.shown
        first = np.maximum(np.maximum.accumulate(np.where(gap, rows + 1, 0)), self.start)
        return Timeline(self.start, rows - first, rows - self.start, self.clock, self.spacing)

    def of_series(self, chosen: np.ndarray) -> "Recorded":
        """Select the series with these numbers, which must be in ascending order."""
        rows = np.repeat(np.isin(np.arange(len(self.lengths)), chosen), self.lengths)
        return replace(
            self,
            columns={name: values[rows] for name, values in self.columns.items()},
            lengths=tuple(self.lengths[j] for j in chosen),
            persons=tuple(self.persons[j] for j in chosen),
            shown=self.shown[rows],
            clock=None if self.clock is None else self.clock[rows],
            spacing=None if self.spacing is None else self.spacing[rows],
        )

    def panel(self) -> Panel:
        """Build the panel. Context is lagged by a step, so that it is known when the action is chosen."""
        for name, doubt in self.doubts.items():
            raise InputError(f"{doubt} If it is a category, say so: categories={name!r}.")
        states, actions = (
            [name for name in names if name not in self.lasting] for names in (self.states, self.actions)
        )
        if not states:
            raise InputError("No state variable varies within a series, so there is no state to select.")
        context = {name: self.columns[name] for name in self.context}
        for name in self.lasting:
            context[name], age = self.latest(self.columns[name], name in self.actions)
            context |= {f"age of {name}": age} if name in self.carry else {}
        earlier = [self._earlier(values) for values in context.values()]

        def by_series(table: Any) -> list[np.ndarray]:
            return np.split(table, np.cumsum(self.lengths)[:-1])

        return build_panel(
            by_series(np.column_stack([self.columns[name] for name in states])),
            by_series(np.column_stack([self.columns[name] for name in actions])) if actions else None,
            by_series(np.column_stack(earlier)) if earlier else None,
            state_names=states,
            action_names=actions or None,
            context_names=list(context) or None,
            categories=[name for name in self.labels if name in (*states, *actions, *context)],
            clock=None if self.clock is None else by_series(self.clock),
            spacing=None if self.spacing is None else by_series(self.spacing),
            persons=self.persons,
        )

    def digest(self) -> str:
        """A hash of everything that a job can read."""
        found = hashlib.sha256(
            repr((self.states, self.actions, self.context, list(self.columns), self.carry)).encode()
        )
        found.update(repr((self.lengths, self.persons, sorted(self.labels.items()))).encode())
        for values in (*self.columns.values(), self.clock, self.spacing):
            found.update(b"" if values is None else values.tobytes())
        return found.hexdigest()
