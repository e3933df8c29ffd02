"""Which variables and which patients enter the estimate, and why the others do not."""

from collections import defaultdict

import polars as pl

from orderlib.cohort.counts import PatientSummary
from orderlib.cohort.events import Ledger
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.variables import Variable
from orderlib.phrases import listed, printable


def informative(table: pl.DataFrame, variable: Variable, column: str, recorded: bool, ledger: Ledger) -> bool:
    """Whether a variable is present and varies. If not, a warning says so."""
    kinds = table[column].drop_nulls().n_unique()
    if kinds > 1:
        return True
    if kinds == 0 or not recorded:
        ledger.warn(f"{variable.name} is absent from the whole cohort, and is left out of the estimate.")
    elif variable.role == "action":
        ledger.warn(
            f"The action ({variable.name}) never varies in the whole cohort, and is left out. "
            "Check that it was recorded, and that its levels suit the doses."
        )
    else:
        ledger.warn(f"{variable.name} is constant in the whole cohort, and is left out of the estimate.")
    return False


def describe_patients(
    table: pl.DataFrame, ids: list[str], columns: dict[str, str], settings: CohortSettings, ledger: Ledger
) -> tuple[PatientSummary, ...]:
    """Each patient's counts. `columns` maps the variables that a usable step needs to the table's columns."""
    usable = pl.col("(usable)")
    known = [pl.col(column).is_not_null() for column in columns.values()]
    lacks = (pl.when(~each.any()).then(pl.lit(name)) for name, each in zip(columns, known, strict=True))
    found = (
        table.with_columns(pl.all_horizontal(known).alias("(usable)"))
        .group_by("patient")
        .agg(
            steps=pl.len(),
            usable_steps=usable.sum(),
            stretches=(usable & ~usable.shift(fill_value=False)).sum(),
            lacks=pl.concat_str(lacks, separator=", ", ignore_nulls=True),
        )
        .rows_by_key("patient", unique=True)
    )
    counts: dict[tuple[str, str], dict[str, int]] = defaultdict(dict)
    for (who, outcome, cause), number in sorted(ledger.counts.items()):
        counts[who, outcome][cause] = number

    patients = []
    for who in ids:
        steps, usable_steps, stretches, lacking = found.get(who, (0, 0, 0, next(iter(columns))))
        reason = _reason(who, usable_steps, lacking, settings)
        patients.append(
            PatientSummary(
                id=who,
                steps=steps,
                usable_steps=usable_steps,
                gaps=max(stretches - 1, 0),
                included=reason is None,
                reason=reason,
                dropped=counts[who, "dropped"],
                repaired=counts[who, "repaired"],
            )
        )
    _warn_of_exclusions(patients, settings, ledger)
    return tuple(patients)


def _reason(who: str, usable_steps: int, lacking: str, settings: CohortSettings) -> str | None:
    if who in settings.exclude_patients:
        return "in exclude_patients"
    if lacking:
        return f"no {lacking}"
    return None if usable_steps else "no step has every variable"


def _warn_of_exclusions(patients: list[PatientSummary], settings: CohortSettings, ledger: Ledger) -> None:
    if unknown := sorted(set(settings.exclude_patients) - {patient.id for patient in patients}):
        ledger.warn(f"exclude_patients names {listed(unknown)}, which the cohort does not hold.")
    lost = [each for each in patients if not each.included and each.id not in settings.exclude_patients]
    if lost:
        names = listed((f"{printable(each.id, 25)} ({each.reason})" for each in lost), most=12)
        cure = ' To keep them, give what they lack role = "unused".' if 3 * len(lost) > len(patients) else ""
        ledger.warn(f"Left out of the estimate: {names}.{cure}")
