"""What `check` prints: plain text, so that ids and names from users' files stay text."""

from collections.abc import Sequence

import polars as pl

from orderlib.cohort.counts import PatientSummary, VariableSummary
from orderlib.cohort.step_table import Cohort
from orderlib.phrases import counted, listed, printable


def describe(cohort: Cohort) -> str:
    """The variables, each patient's span and counts, and what was dropped or repaired."""
    summary = cohort.summary
    kind = f"simulated, {summary.format}" if summary.simulated else summary.format
    title = f"{counted(len(summary.patients), 'patient')} ({kind}), in steps of {summary.step}"
    variables = [("variable", "role", "aggregation", "unit", "in the estimate")]
    variables += [_variable_row(variable) for variable in summary.variables]

    stamp = pl.col("time").dt.to_string("%Y-%m-%d %H:%M")
    spans = cohort.table.group_by("patient").agg(first=stamp.first(), last=stamp.last())
    by_patient = spans.rows_by_key("patient", unique=True)
    patients: list[tuple[str, ...]] = [
        ("patient", "from", "to", "steps", "usable", "gaps", "in the estimate")
    ]
    for patient in summary.patients:
        counts = (f"{number:,}" for number in (patient.steps, patient.usable_steps, patient.gaps))
        verdict = "yes" if patient.included else f"no: {patient.reason}"
        patients.append((patient.id, *by_patient.get(patient.id, ("", "")), *counts, verdict))

    changes = [row for patient in summary.patients for row in _change_rows(patient)]
    sections = [title, _aligned(variables), _aligned(patients, numbers=(3, 4, 5))]
    sections[2:2] = [
        f"The values of {name}: {listed(labels, 12)}" for name, labels in cohort.labels.items() if labels
    ]
    if changes:
        sections.append(_aligned([("patient", "values", "were", "because"), *changes], numbers=(1,)))
    else:
        sections.append("Nothing was dropped or repaired.")
    if summary.skipped_files:
        sections.append("\n".join(f"Skipped {file.name}: {file.reason}" for file in summary.skipped_files))
    holed = [each for each in summary.variables if each.holes and not (each.carry or each.static)]
    if holed:
        sections.append(_holes(holed, summary.usable_steps))
    sections.append(
        f"In the estimate: {counted(summary.usable_steps, 'usable step')} of "
        f"{counted(len(summary.included), 'patient')}."
    )
    return "\n\n".join(sections)


def _holes(variables: list[VariableSummary], steps: int) -> str:
    """The variables that cost the most rows, first."""
    ranked = sorted(variables, key=lambda each: -each.holes)
    rows = [(each.name, f"{each.holes:,}", f"{each.holes / steps:.1%}") for each in ranked]
    lines = [
        _aligned([("variable", "missing", "of usable steps"), *rows], numbers=(1, 2)),
        "These cost the most rows. Each is used where it is known, and nothing is filled in.",
    ]
    if sparse := [each.name for each in ranked if each.role != "action" and each.holes > steps / 2]:
        lines.append(f"To carry one forward as context, with its age: variables.{sparse[0]}.carry = true")
    return "\n".join(lines)


def _variable_row(variable: VariableSummary) -> tuple[str, str, str, str, str]:
    verdict = "yes" if variable.used else "no"
    if variable.used and variable.levels:
        verdict += ", as levels cut at " + ", ".join(f"{level:g}" for level in variable.levels)
    if variable.used and variable.category:
        verdict += ", as a category"
    if variable.used and variable.carry:
        verdict += ", carried forward as context with its age"
    elif variable.static and variable.role != "context":
        verdict += ", as context: it never changes within a patient"
    return variable.name, variable.role, variable.aggregation, variable.unit, verdict


def _change_rows(patient: PatientSummary) -> list[tuple[str, ...]]:
    return [
        (patient.id, f"{number:,}", outcome, cause)
        for outcome, counts in (("dropped", patient.dropped), ("repaired", patient.repaired))
        for cause, number in counts.items()
    ]


def _aligned(rows: Sequence[Sequence[str]], numbers: tuple[int, ...] = ()) -> str:
    cells = [[printable(cell, 100) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = (
        "  ".join(
            cell.rjust(widths[at]) if at in numbers else cell.ljust(widths[at]) for at, cell in enumerate(row)
        )
        for row in cells
    )
    return "\n".join(line.rstrip() for line in lines)
