"""Settle what must hold for the whole cohort, such as category codes, before any group is resampled."""

from dataclasses import dataclass, replace

import polars as pl

from orderlib.cohort.events import STAY_MARK, Events, Seen
from orderlib.cohort.layouts.columns import PATIENTS
from orderlib.cohort.notes import Notes, total, warning
from orderlib.cohort.packed import Packed
from orderlib.cohort.resampling.categories import find_categories
from orderlib.cohort.resampling.points import beeps_of
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.variables import LONG_ACTING, STAY_END, STAY_START, Role, Variable, end_mark
from orderlib.cohort.warnings.idle import idle_reading_settings
from orderlib.errors import InputError
from orderlib.phrases import listed


@dataclass(frozen=True)
class Survey:
    #: The notes, names and formats of all files. Its table has one event of each kind.
    read: Events
    #: The settings' variables, updated with what the files show, such as which are categories.
    variables: tuple[Variable, ...]
    #: For each category, what the codes 0, 1, ... stand for.
    labels: dict[str, tuple[str, ...]]
    #: The numbers of a day's beeps, where those are the steps.
    beeps: range


def survey(packed: Packed, settings: CohortSettings) -> Survey:
    read = _together(packed, settings)
    variables, labels = find_categories(read.table, _variables(read, settings))
    _refuse_absent_marks(read, variables, settings)
    timed = dict(read.table.group_by("variable").agg(pl.col("time").count()).iter_rows())
    variables = tuple(_as_static(each) if timed.get(each.name) == 0 else each for each in variables)
    return Survey(read, variables, labels, beeps_of(read.table))


def _as_static(variable: Variable) -> Variable:
    role: Role = "unused" if variable.role == "unused" else "context"
    return replace(variable, timeless=True, role=role, carry=False, shift=0, levels=())


def _refuse_absent_marks(read: Events, variables: tuple[Variable, ...], settings: CohortSettings) -> None:
    """Refuse settings that mark where stays or drips start and end by a column or code that no file has."""
    timed = read.table.drop_nulls("time")
    present = set(timed["variable"])
    if settings.stay_column and not timed["patient"].cast(pl.String).str.contains(STAY_MARK).any():
        raise InputError(
            f"No table has values in a column {listed([settings.stay_column])}, which stay_column "
            "names. Correct the name, or remove the setting."
        )
    for name, key in ((STAY_START, "stay_start"), (STAY_END, "stay_end")):
        if getattr(settings, key) and name not in present:
            message = f"No file has an entry under {listed(getattr(settings, key))}. Correct {key}."
            others = (
                f" The files also have: {listed(sorted(read.seen.unread), 40)}." if read.seen.unread else ""
            )
            raise InputError(message + others, safe=message)
    for variable in variables:
        if variable.end_sources and end_mark(variable.name) not in present:
            raise InputError(
                f"No file has an entry under {listed(variable.end_sources)}, the end of {variable.name}. "
                f"Correct variables.{variable.name}.end_source."
            )


def _together(packed: Packed, settings: CohortSettings) -> Events:
    """Combine the batches. The result does not depend on how the files were split into batches."""
    parts, kinds = packed.parts, packed.kinds.sort(pl.col("file").cast(pl.String), maintain_order=True)
    read = [part for part in parts if part.format]
    skipped = tuple(sorted((file for part in parts for file in part.skipped), key=lambda file: file.name))
    of_files = total(part.notes for part in read)
    notes = total(
        [
            *(part.notes for part in parts if not part.format),
            Notes(of_files.counts, tuple(sorted(of_files.findings, key=lambda finding: finding.text))),
            *(warning(f"Skipped {file.name}: {file.reason}") for file in skipped),
        ]
    )
    if not read:
        raise InputError("No file could be read.\n" + "\n".join(notes.warnings[-10:]))
    formats = sorted({part.format for part in read})
    if len({part.measured for part in read}) > 1:
        raise InputError(
            f"The folder mixes cohorts that cannot be pooled ({listed(formats)}): they record exercise on "
            "different scales. Give the folder of one cohort."
        )
    seen = Seen.total([part.seen for part in read])
    notes += idle_reading_settings(read, kinds, seen, notes, settings)
    if len(set(formats) - {PATIENTS}) > 1 and not settings.tables:
        notes += warning(f"Files of several layouts ({listed(formats)}) were read as one cohort.")
    return replace(
        read[0],
        format=" and ".join(formats),
        table=kinds,
        notes=notes,
        seen=seen,
        files=tuple(sorted({name for part in parts for name in part.files})),
        skipped=skipped,
        simulated=any(part.simulated for part in read),
    )


def _variables(read: Events, settings: CohortSettings) -> tuple[Variable, ...]:
    """The settings' variables, with what the format knows of them."""
    variables = []
    for variable in settings.all_variables():
        if variable.is_mark:
            continue
        if variable == LONG_ACTING and not (read.table["variable"] == variable.name).any():
            continue
        entry = settings.variables.get(variable.name)
        measured = variable.name in read.measured and not (entry and entry.empty)
        variables.append(replace(variable, empty="unknown", secondary=True) if measured else variable)
    return tuple(variables)
