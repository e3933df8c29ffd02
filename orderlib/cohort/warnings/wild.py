"""Count the wild values (extreme outliers) that the estimate treats as missing, and name their steps."""

from collections import Counter, defaultdict

import numpy as np
import polars as pl

from orderlib.cohort.counts import CohortSummary
from orderlib.cohort.settings import variable_key
from orderlib.panel.wild import wild_rows, wild_warning
from orderlib.phrases import listed


def with_wild_values(
    summary: CohortSummary, table: pl.DataFrame, columns: dict[str, str], usable: pl.Series
) -> tuple[CohortSummary, tuple[str, ...]]:
    """Add wild values to the summary, and also return their warnings. The table keeps the values."""
    included = table["patient"].is_in([each.id for each in summary.included])
    ids, in_use = table["patient"].filter(included), usable.filter(included).to_numpy()
    series = ids.rle_id().to_numpy()
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    warnings = []
    for each in summary.variables:
        if not each.used or each.category:
            continue
        values = table[columns[each.name]].filter(included).cast(pl.Float64).to_numpy()
        rows = wild_rows(np.where(in_use | each.carry | each.static, values, np.nan), series)
        places = []
        for who, step in zip(ids.gather(rows), rows - np.searchsorted(series, series[rows]) + 1, strict=True):
            counts[who][f"{each.name}: wild value (from the estimate only)"] += 1
            places.append(f"{'stay' if summary.has_stays else 'patient'} {listed([who])}, step {step:,}")
        if places:
            cure = f"Correct them, or set {variable_key(each.name)}.range."
            warnings.append(wild_warning(each.name, places, cure))
    patients = tuple(
        each.model_copy(update={"dropped": each.dropped | counts[each.id]}) if each.id in counts else each
        for each in summary.patients
    )
    changes = {"patients": patients, "warnings": (*summary.warnings, *warnings)}
    return summary.model_copy(update=changes), tuple(warnings)
