"""Define `Cohort`, the table of steps, and extract the arrays that the estimator takes from it."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import polars as pl
from numpy.typing import NDArray

from orderlib.cohort.counts import CohortSummary
from orderlib.cohort.resampling.stays import Stays
from orderlib.cohort.settings import CohortSettings
from orderlib.errors import InputError
from orderlib.files import whole_file
from orderlib.phrases import listed

if TYPE_CHECKING:
    from orderlib.panel.build import Panel

Series = list[NDArray[np.float64]]
CLOCK = {
    "hour": pl.col("time").dt.hour() + pl.col("time").dt.minute() / 60,
    "weekday": pl.col("time").dt.weekday(),
}


@dataclass(frozen=True)
class Trajectories:
    """For each included patient, arrays of shape (steps, variables) in the data's own units.

    A missing value (a hole) is NaN, and a gap is a row of them. A category holds codes. `actions` and
    `context` are None where the cohort has none.
    """

    ids: tuple[str, ...]
    states: Series
    actions: Series | None
    context: Series | None
    state_names: tuple[str, ...]
    action_names: tuple[str, ...]
    context_names: tuple[str, ...]


@dataclass(frozen=True)
class Cohort:
    """A cohort's table of steps, with every patient. Where there are `stays`, each counts as a `patient`."""

    table: pl.DataFrame
    summary: CohortSummary
    columns: dict[str, str]  #: for each variable of the estimate, its column in the table
    usable: pl.Series  #: for each row, whether it is a usable step
    labels: dict[str, tuple[str, ...]]  #: for each category, what the codes 0, 1, ... stand for
    #: For each state that is a mean of several readings a step, each row's last reading.
    last_readings: dict[str, pl.Series] = field(default_factory=dict)
    stays: Stays | None = None
    #: For each row its day, where no lag may reach over a night.
    days: pl.Series | None = None
    #: The summary's warnings about wild values (extreme outliers).
    wild_warnings: tuple[str, ...] = ()
    #: For each variable, used or not, its column in the table.
    all_columns: dict[str, str] = field(default_factory=dict)
    #: Whether basal insulin is part of the bolus's action, and so moves with it.
    basal_in_action: bool = False
    #: The unshifted actions, used or not, that are followed by state readings within their own step.
    early_actions: tuple[str, ...] = ()
    #: Actions of that kind that the settings shift later, which puts even more readings after them.
    leaking_shifts: tuple[str, ...] = ()

    def column_of(self, name: str) -> str | None:
        """The table's column for any variable, used or not, or None where the cohort lacks it."""
        return self.all_columns.get(name)

    def paired(self, actions: Sequence[str]) -> "Cohort":
        """The cohort in which row t holds the state of step t and these actions of step t + 1.

        They are unknown in each patient's last row, and before a night that no lag may cross. Names that the
        cohort lacks are passed over.
        """
        names = {name for name in actions if name in self.all_columns}
        if self.basal_in_action and "bolus" in names:
            names.add("basal")
        if not names:
            return self
        moved = pl.col(sorted(names | {self.all_columns[name] for name in names})).shift(-1)
        series = [pl.col("patient"), *([] if self.days is None else [pl.lit(self.days)])]
        return replace(
            self,
            table=self.table.with_columns(moved.over(series)),
            early_actions=tuple(name for name in self.early_actions if name not in names),
        )

    def with_nights(self) -> "Cohort":
        """The cohort with an empty row, which is a gap, for each night that no lag may cross."""
        if self.days is None:
            return self
        rows = self.table.select("patient", day=self.days).with_row_index("row")
        dawn = (pl.col("day").diff().over("patient") > 0).fill_null(False)
        rows = pl.concat([rows.filter(dawn).with_columns(night=True), rows.with_columns(night=False)])
        rows = rows.sort("row", ~pl.col("night"))
        source = rows.select(pl.when(~pl.col("night")).then("row")).to_series()
        table = self.table.select(pl.all().gather(source))
        return replace(
            self,
            table=table.with_columns(pl.col("patient", "time").backward_fill()),
            usable=self.usable.gather(source).fill_null(False),
            last_readings={name: each.gather(source) for name, each in self.last_readings.items()},
            days=None,
        )

    def without_averaging(self) -> "Cohort":
        """The cohort as `aggregation = "last"` would make it, for the states in `last_readings`."""
        return replace(self, table=self.table.with_columns(**self.last_readings), last_readings={})

    def trajectories(self, settings: CohortSettings) -> Trajectories:
        """Extract the arrays of the patients who enter the estimate. Raises InputError if there are none."""
        if self.days is not None:
            return self.with_nights().trajectories(settings)
        ids = tuple(patient.id for patient in self.summary.included)
        if not ids:
            reasons = (f"{patient.id} ({patient.reason})" for patient in self.summary.patients)
            raise InputError(f"No patient can enter the estimate: {listed(reasons)}. Run `mdp-order check`.")
        names = {
            role: tuple(each.name for each in self.summary.variables if each.used and each.role == role)
            for role in ("state", "action", "context")
        }
        if not names["state"]:
            raise InputError("No state variable varies, so there is no order to find. Run `mdp-order check`.")
        names["context"] += tuple(name for name in CLOCK if name in settings.context)
        # A carried or static value still applies later, even if it was recorded in a step that is a gap.
        lasting = {each.name for each in self.summary.variables if each.carry or each.static}
        sources = CLOCK | {name: pl.col(column) for name, column in self.columns.items()}

        def arrays(role: str) -> Series:
            return self._by_patient(
                {
                    name: sources[name] if name in lasting else pl.when(self.usable).then(sources[name])
                    for name in names[role]
                }
            )

        actions, context = (arrays(role) if names[role] else None for role in ("action", "context"))
        return Trajectories(ids, arrays("state"), actions, context, *names.values())

    def _by_patient(self, columns: dict[str, pl.Expr]) -> Series:
        included = self.table["patient"].is_in([each.id for each in self.summary.included])
        rows = self.table.select(**columns).filter(included)
        starts = np.cumsum(self.table["patient"].filter(included).rle().struct["len"].to_numpy())[:-1]
        return np.split(rows.cast(pl.Float64).to_numpy(order="c", writable=True), starts)

    def spacing_column(self, settings: CohortSettings) -> pl.Expr | None:
        """The days since the row before. None unless the steps are visits, whose times the table holds."""
        if settings.step != "row" and not settings.has_uneven_plan:
            return None
        # A day and a beep are no real time: the beep's number is written as the minutes after midnight.
        if len(settings.time_column) == 2 and (self.table["time"].dt.hour() == 0).all():
            return None
        return pl.col("time").diff().over("patient").dt.total_microseconds() / 86_400e6

    def spacing(self, settings: CohortSettings) -> Series | None:
        """Return `spacing_column` for each included patient, with NaN in the first row."""
        days = self.spacing_column(settings)
        return None if days is None else [each[:, 0] for each in self._by_patient({"days": days})]

    def panel(self, settings: CohortSettings, keep_wild: bool = False) -> "Panel":
        """Build the estimator's panel. Wild values become missing, unless `keep_wild` is set."""
        from orderlib.panel.build import build_panel

        found = self.trajectories(settings)
        used = [each for each in self.summary.variables if each.used]
        panel = build_panel(
            found.states,
            found.actions,
            found.context,
            state_names=found.state_names,
            action_names=found.action_names or None,
            context_names=found.context_names or None,
            categories=[each.name for each in used if each.category],
            carry=[each.name for each in used if each.carry],
            clock=self._by_patient(CLOCK) if settings.has_clock else None,
            spacing=self.spacing(settings),
            persons=[each.person or each.id for each in self.summary.included] if self.stays else None,
            keep_wild=keep_wild,
        )
        # The summary names the wild values already, by ids that pseudonyms can replace.
        return replace(panel, warnings=())

    def write_csv(self, path: Path) -> None:
        """Write the table. An id or a label that a spreadsheet would run as a formula gets an apostrophe."""
        table = self.table.with_columns(
            pl.col(name)
            .cast(pl.Int64)
            .replace_strict(dict(enumerate(labels)), default=None, return_dtype=pl.String)
            for name, labels in self.labels.items()
        )
        table = table.with_columns(pl.col(pl.String).str.replace(r"^([-=+@\t\r])", "'${1}"))
        # A link or a device, such as /dev/stdout, must be written through and not replaced.
        in_place = path.is_symlink() or (path.exists() and not path.is_file())
        with nullcontext(path) if in_place else whole_file(path) as target, target.open("wb") as file:
            table.write_csv(file, datetime_format="%Y-%m-%dT%H:%M:%S", float_scientific=False)
