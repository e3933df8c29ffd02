"""Format what `check` prints. It is plain text, so that ids and names from users' files are never markup."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import polars as pl

from orderlib.cohort.counts import CohortSummary, PatientSummary, VariableSummary
from orderlib.cohort.step_table import Cohort
from orderlib.phrases import counted, listed, printable

#: With more patients than this, only those with the smallest share of usable steps are shown.
_MOST_PATIENTS = 20
_WORST_PATIENTS = 10
_WORST_FOR_A_CAUSE = 3


def describe(cohort: Cohort, everything: bool = False) -> str:
    """The variables, the patients' spans and counts, and what was dropped or repaired."""
    summary = cohort.summary
    kind = f"simulated, {summary.format}" if summary.simulated else summary.format
    title = f"{_whose(summary.patients)} ({kind}), in steps of {summary.step}"
    variables = [("variable", "role", "aggregation", "unit", "in the estimate")]
    variables += [_variable_row(variable) for variable in summary.variables]

    stamp = pl.col("time").dt.to_string("%Y-%m-%d %H:%M")
    spans = cohort.table.group_by("patient").agg(first=stamp.first(), last=stamp.last())
    by_patient = spans.rows_by_key("patient", unique=True)
    patients: list[tuple[str, ...]] = [
        (
            "stay" if summary.has_stays else "patient",
            "from",
            "to",
            "steps",
            "usable",
            "gaps",
            "in the estimate",
        )
    ]
    shown = summary.patients
    if len(shown) > _MOST_PATIENTS and not everything:
        shown = tuple(sorted(shown, key=_merit)[:_WORST_PATIENTS])
    for patient in shown:
        counts = (f"{number:,}" for number in (patient.steps, patient.usable_steps, patient.gaps))
        verdict = "yes" if patient.included else f"no: {patient.reason}"
        patients.append((patient.id, *by_patient.get(patient.id, ("", "")), *counts, verdict))

    sections = [title, _aligned(variables), _aligned(patients, numbers=(3, 4, 5))]
    if len(shown) < len(summary.patients):
        sections[2] += "\n" + _all_patients(summary.patients, len(shown))
    sections[2:2] = [
        f"The values of {name}: {listed(labels, 12)}" for name, labels in cohort.labels.items() if labels
    ]
    sections += filter(None, [summary.spacing_in_words])
    sections.append(_changes(summary, everything))
    holed = [each for each in summary.variables if each.holes and not (each.carry or each.static)]
    if holed:
        sections.append(_holes(holed, summary.usable_steps))
    sections.append(
        f"In the estimate: {counted(summary.usable_steps, 'usable step')} of {_whose(summary.included)}."
    )
    return "\n\n".join(sections)


def _whose(series: Sequence[PatientSummary]) -> str:
    people = counted(len({each.person or each.id for each in series}), "patient")
    stays = sum(each.person is not None for each in series)
    return f"{counted(stays, 'stay')} of {people}" if stays else people


def _holes(variables: list[VariableSummary], steps: int) -> str:
    """Tabulate the missing values of each variable, starting with the one that has the most."""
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


def _merit(patient: PatientSummary) -> tuple[bool, float, int]:
    return patient.included, patient.usable_steps / max(patient.steps, 1), -patient.steps


def _all_patients(patients: Sequence[PatientSummary], shown: int) -> str:
    usable = sorted(patient.usable_steps for patient in patients)
    median = usable[len(usable) // 2]
    lines = [
        f"These are the worst {shown} of {len(patients):,}; `mdp-order check --all` shows all.",
        f"Usable steps run from {usable[0]:,} to {usable[-1]:,}, with a median of {median:,}.",
    ]
    reasons = Counter(patient.reason for patient in patients if not patient.included)
    lines += [f"Left out: {number:,} ({reason})" for reason, number in reasons.most_common(5)]
    return "\n".join(printable(line) for line in lines)


def _changes(summary: CohortSummary, everything: bool) -> str:
    """Tabulate the dropped and repaired values by cause, or with `everything` by patient and cause."""
    changes = list(summary.changes())
    if not changes:
        return "Nothing was dropped or repaired."
    if everything:
        lines = [(each.owner, f"{each.values:,}", each.fate, each.cause) for each in changes]
        return _aligned([("patient", "values", "were", "because"), *lines], numbers=(1,))
    causes: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    for each in changes:
        causes[each.fate, each.cause][each.person] += each.values
    rows = [("values", "were", "because", "patients", "most in")]
    for (outcome, cause), counts in sorted(causes.items(), key=lambda item: (-item[1].total(), item[0])):
        worst = (
            f"{printable(who, 24)} ({number:,})" for who, number in counts.most_common(_WORST_FOR_A_CAUSE)
        )
        rows.append((f"{counts.total():,}", outcome, cause, f"{len(counts):,}", ", ".join(worst)))
    return _aligned(rows, numbers=(0, 3))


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
