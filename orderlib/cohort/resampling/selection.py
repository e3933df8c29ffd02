"""Select the variables and patients that enter the estimate, and say why the others do not."""

import re
from collections import defaultdict

import numpy as np
import polars as pl

from orderlib.cohort.counts import PatientSummary, PersonCounts
from orderlib.cohort.events import FLOAT_ID
from orderlib.cohort.notes import (
    Notes,
    warning,
)
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.variables import Variable
from orderlib.panel.roles import is_static
from orderlib.phrases import listed, printable

#: After this many steps in a row without an entry of any state, the patient counts as unobserved.
_SILENT_STEPS = 3


def why_uninformative(values: pl.Series, variable: Variable, recorded: bool) -> str | None:
    """The warning for a variable that is absent or never varies, and so is left out. None for any other."""
    kinds = values.drop_nulls().n_unique()
    if kinds > 1:
        return None
    if kinds == 0 or not recorded:
        return f"{variable.name} is absent from the whole cohort, and is left out of the estimate."
    if variable.role == "action":
        return (
            f"The action ({variable.name}) never varies in the whole cohort, and is left out. "
            "Check that it was recorded, and that its levels suit the doses."
        )
    return f"{variable.name} is constant in the whole cohort, and is left out of the estimate."


def static_variables(table: pl.DataFrame, columns: dict[str, str]) -> set[str]:
    """The variables that never change within a patient."""
    patient = table["patient"].rle_id().to_numpy()
    start = np.searchsorted(patient, patient)
    return {
        name
        for name, column in columns.items()
        if is_static(table[column].cast(pl.Float64).to_numpy(), start)
    }


def usable_steps(table: pl.DataFrame, entered: pl.DataFrame, states: list[Variable]) -> pl.Series:
    """For each row, whether some state is known. `entered` says whether each state has an entry there.

    "No entry means 0" holds only while the patient is observed. Over a long time without any state it would
    invent data, so those steps are a gap.
    """
    known = table.select(pl.any_horizontal(pl.col(each.name).is_not_null() for each in states)).to_series()
    if not any(each.is_measured_state for each in states):
        return known
    rows = entered.select(table["patient"], heard=pl.any_horizontal(pl.col(each.name) for each in states))
    run = pl.len().over(pl.struct("patient", "heard").rle_id())
    return known & rows.select(pl.col("heard") | (run < _SILENT_STEPS)).to_series()


def describe_patients(
    table: pl.DataFrame,
    is_usable: pl.Series,
    ids: list[str],
    persons: dict[str, str],
    needs: list[dict[str, str]],
    settings: CohortSettings,
    notes: Notes,
) -> tuple[PatientSummary, ...]:
    """Summarise each patient. To be included, a patient needs a value of some variable in each of `needs`."""
    usable = pl.col("(usable)")
    lacks = (
        pl.when(pl.sum_horizontal(pl.col(column).count() for column in group.values()) == 0).then(
            pl.lit(listed(group))
        )
        for group in needs
        if group
    )
    found = (
        table.with_columns(is_usable.alias("(usable)"))
        .group_by("patient")
        .agg(
            steps=pl.len(),
            usable_steps=usable.sum(),
            stretches=(usable & ~usable.shift(fill_value=False)).sum(),
            lacks=pl.concat_str(lacks, separator=", ", ignore_nulls=True),
        )
        .rows_by_key("patient", unique=True)
    )
    counts = _by_owner(notes)
    patients = []
    for who in ids:
        steps, kept, stretches, lacking = found.get(who, (0, 0, 0, next(iter(needs[0]))))
        reason = _reason(who, kept, lacking, settings)
        patients.append(
            PatientSummary(
                id=who,
                person=persons.get(who),
                steps=steps,
                usable_steps=kept,
                gaps=max(stretches - 1, 0),
                included=reason is None,
                reason=reason,
                dropped=counts[who, "dropped"],
                repaired=counts[who, "repaired"],
            )
        )
    return tuple(patients)


def unplaced_counts(ids: list[str], notes: Notes) -> tuple[PersonCounts, ...]:
    """Collect the dropped and repaired values that belong to a person, but to none of the stays in `ids`."""
    counts = _by_owner(notes)
    return tuple(
        PersonCounts(id=who, dropped=counts[who, "dropped"], repaired=counts[who, "repaired"])
        for who in sorted({who for who, _ in counts} - set(ids))
    )


def _by_owner(notes: Notes) -> dict[tuple[str, str], dict[str, int]]:
    counts: dict[tuple[str, str], dict[str, int]] = defaultdict(dict)
    for (who, outcome, cause), number in sorted(notes.counts.items()):
        counts[who, outcome][cause] = number
    return counts


def _reason(who: str, kept: int, lacking: str, settings: CohortSettings) -> str | None:
    if who in settings.exclude_patients:
        return "in exclude_patients"
    if lacking:
        return f"no {lacking}"
    return None if kept else "no step has a state"


def exclusions(patients: tuple[PatientSummary, ...], settings: CohortSettings) -> Notes:
    notes = Notes()
    if unknown := sorted(set(settings.exclude_patients) - {patient.id for patient in patients}):
        notes += warning(f"exclude_patients names {listed(unknown)}, which the cohort does not hold.")
    lost = [each for each in patients if not each.included and each.id not in settings.exclude_patients]
    if lost:
        names = listed((f"{printable(each.id, 25)} ({each.reason})" for each in lost), most=12)
        cure = ' If no entry means that nothing was given, set empty = "zero" for the action.'
        many = 3 * sum(each.usable_steps > 0 for each in lost) > len(patients)
        notes += warning(f"Left out of the estimate: {names}.{cure if many else ''}")
    return notes


def with_ids_as_read(settings: CohortSettings, ids: set[str]) -> CohortSettings:
    """Match `exclude_patients` to the ids as read, so that 901.0 finds 901, and 901.0/2 finds 901/2."""
    names = []
    for name in settings.exclude_patients:
        person, mark, stay = name.partition("/")
        whole = re.sub(FLOAT_ID, r"\1", person) + mark + stay
        names.append(whole if name not in ids and whole in ids else name)
    return settings.model_copy(update={"exclude_patients": tuple(names)})
