"""Classify each column or code as a state, a treatment, fixed for a person, or not a variable at all."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from orderlib.cohort.files.sheet import Origin
from orderlib.cohort.layouts.columns import stated_unit
from orderlib.cohort.proposal import names
from orderlib.cohort.proposal.columns import Column, as_column, share, varying_share
from orderlib.cohort.proposal.copies import copies_among
from orderlib.cohort.proposal.draft import Offer, Values
from orderlib.cohort.proposal.keys import NEARLY_ALL, Keys
from orderlib.cohort.proposal.owners import id_name_merit
from orderlib.cohort.proposal.sample import Table
from orderlib.cohort.proposal.steps import Step
from orderlib.cohort.variables import MMOL_L, known_unit, plain_name

_MOST_LABELS = 20
#: A few words among numbers are taken for missing-value codes. With more, the column is not numeric.
_MOST_WORDS = 5
#: Fewer values than this are of no use in a forecast.
_FEWEST_VALUES = 10
#: A state with under this share of the fullest one's values is seldom known in three steps in a row.
_SELDOM = 0.2
#: A median glucose below this is in mmol/L: none is as low in mg/dL, or as high in mmol/L.
_MMOL_BELOW = 35
#: A chart has hundreds of codes. This many actions and other variables are taken, and the rest commented out.
_MOST_ACTIONS, _MOST_OTHERS = 15, 60
SPARE = "one of the less frequent among very many variables"
#: What the reader of a long table takes without being told.
_READ_BY_NAME = ("end", "endtime", "unit", "units", "textvalue")
_START, _END = "INFUSION_START//", "INFUSION_END//"
FIXED = "fixed for a person"


@dataclass(frozen=True, eq=False)
class Source:
    """A column, or one code's values, with the table's rows that it covers."""

    column: Column
    rows: np.ndarray

    @property
    def count(self) -> int:
        return int(self.column.known.sum())


@dataclass
class Sources:
    """A table's columns or codes, sorted by what they are."""

    moving: list[Source] = field(default_factory=list)
    fixed: list[Source] = field(default_factory=list)
    left_out: dict[str, list[str]] = field(default_factory=dict)

    def leave(self, reason: str, name: str) -> None:
        self.left_out.setdefault(reason, []).append(name)

    def fullest_rows(self, keys: Keys) -> np.ndarray:
        """Select the rows whose spacing sets the step: all, or the fullest state's if it is sparse."""
        states = [each for each in self.moving if not is_treatment(each.column)] or self.moving
        fullest = max(states, key=lambda each: len(np.unique(keys.moments[each.rows[each.column.known]])))
        rows = len(keys.moments)
        picked = np.zeros(rows, dtype=bool)
        picked[fullest.rows[fullest.column.known]] = True
        return picked | (len(fullest.rows) == rows and share(picked) > 0.6)


def is_treatment(column: Column) -> bool:
    return names.says(names.TREATMENT, column.name) and not re.search(
        r"output|weight|balance|level|conc|urine|respon", column.name.lower()
    )


def unusable(column: Column) -> str | None:
    """Say why a column cannot be a variable, whatever the rest of the table holds. Return None if it can."""
    count = int(column.known.sum())
    if column.kind == "empty":
        return "empty"
    is_key = column.is_whole and column.is_unique and count > _FEWEST_VALUES
    counts_up = is_key and (share(np.diff(column.numbers) == 1) > 0.9 or column.name.lower().endswith("id"))
    if (
        not column.name
        or counts_up
        or (
            names.says(names.ROW_NUMBER, column.name)
            and (column.is_unique and (column.is_whole or column.kind == "label"))
        )
    ):
        return "a row number or name"
    is_id = names.says(names.KEY, column.name) or re.fullmatch(r"patient|subject|person", column.name.lower())
    if is_id and (column.is_whole or column.kind == "label") and "//" not in column.name:
        return "an id"
    if column.kind in ("date", "clock"):
        return "a date or time"
    if column.kind == "label" and column.distinct > min(_MOST_LABELS, max(count / 2, 2)):
        return "free text, or too many labels"
    if len(column.words) > _MOST_WORDS:
        return "numbers mixed with text"
    if "*" in column.name:
        return "a * in its name, which source would read as a wildcard"
    return None


def sort_sources(table: Table, keys: Keys) -> Sources:
    found, every = Sources(), np.arange(table.rows)
    columns = [each for each in table.columns if each not in keys.columns]
    if keys.code and keys.value:
        for column in (each for each in columns if plain_name(each.name) not in _READ_BY_NAME):
            found.leave("beside the codes and values of a long table", column.name)
        sources = list(_codes(keys.code, keys.value, Origin(table.files[0])))
    else:
        sources = [Source(column, every) for column in columns]
    for source in sources:
        column, series = source.column, keys.series[source.rows]
        is_marked = is_treatment(column) and source.count < table.rows / 2  # An entry says that it was given.
        if reason := unusable(column):
            found.leave(reason, column.name)
        elif column.distinct == 1 and not is_marked:
            found.leave("the same in every row", column.name)
        elif varying_share(column, series) == 0 and not is_marked and not _is_amount(column):
            found.fixed.append(source)
        elif source.count < min(_FEWEST_VALUES, table.rows / 20):
            found.leave("too few values", column.name)
        elif keys.stop and (
            varying_share(column, keys.moments) > 0.05 or names.says(names.EVENT, column.name)
        ):
            found.leave("about how an interval ends, and not what holds during it", column.name)
        else:
            found.moving.append(source)
    if not keys.code:
        copies = copies_among([each.column for each in found.moving], keys)
        for column, reason in copies.items():
            found.leave(reason, column.name)
        found.moving = [each for each in found.moving if each.column not in copies]
    return found


def _is_amount(column: Column) -> bool:
    return share(column.known) < 0.5 and names.says(names.DIABETES["carbs"], column.name)


def _codes(code: Column, value: Column, origin: Origin) -> Iterator[Source]:
    """Each code's values, the most frequent first."""
    rows = pl.DataFrame({"code": code.text}).with_row_index("row").drop_nulls()
    groups = rows.group_by("code").agg("row").sort(-pl.col("row").list.len().cast(pl.Int64), "code")
    for name, places in groups.iter_rows():
        yield Source(as_column(name, value.text.gather(places), origin), np.array(places))


def entries_of(column: Column, role: str) -> list[Values]:
    """A column's entry under `[variables]`. A cell such as 120/80 gives two."""
    entry: Values = {"source": column.name, "role": role}
    if column.kind == "pair":
        return [entry | {"part": part} for part in (1, 2)]
    is_code = (
        column.is_whole and 2 < column.distinct <= _MOST_LABELS and names.says(names.STATE_CODE, column.name)
    )
    return [entry | {"category": True} if column.kind == "label" or is_code else entry]


def offers_of(sources: Sources, keys: Keys, step: Step, has_state: bool = False) -> list[Offer]:
    """Propose a table's variables. With `has_state`, another table has a state, so all may be treatments."""
    states = [each for each in sources.moving if not is_treatment(each.column)]
    fullest = max((each.count for each in states or sources.moving), default=0)
    codes = {each.column.name for each in sources.moving}
    spare = _least_frequent(states, _MOST_OTHERS)
    ends = {each for each in sources.moving if each.column.name.startswith(_END)}
    treatments = [each for each in sources.moving if is_treatment(each.column) and each not in ends]
    spare |= _least_frequent(treatments, _MOST_ACTIONS) | ends
    offers = []
    for source in sources.moving:
        column = source.column
        if column.name.startswith(_END) and column.name.replace(_END, _START) in codes:
            continue
        is_action = is_treatment(column) and bool(states or has_state)
        for entry in entries_of(column, "action" if is_action else "state"):
            remark = "likely a treatment" if is_action else ""
            if keys.stop and step.seconds:
                few = column.distinct <= _MOST_LABELS
                entry |= {"end_column": keys.stop.name} | ({"category": True} if few else {})
            elif column.name.startswith(_START) and (end := column.name.replace(_START, _END)) in codes:
                entry |= {"end_source": end, "aggregation": "rate", "empty": "zero"}
            elif is_action:
                entry |= _dosing(source, keys, step)
                if entry.get("aggregation") == "sum" or "empty" in entry:
                    remark += "; a step without an entry counts as none given"
            elif source.count < _SELDOM * fullest:
                entry, remark = entry | {"carry": True}, "seldom measured, so its last value is context"
            offers.append(
                Offer(column.name, entry, SPARE if source in spare else remark, source not in spare)
            )
    series = len(np.unique(keys.series))
    for source in sources.fixed:
        covered = len(np.unique(keys.series[source.rows[source.column.known]])) >= NEARLY_ALL * series
        offers += fixed_offers(source.column, covered and not keys.code)
    return offers


def _least_frequent(sources: list[Source], most: int) -> set[Source]:
    return set(sorted(sources, key=lambda each: -each.count)[most:])


def fixed_offers(column: Column, is_complete: bool) -> list[Offer]:
    """Propose a column that is fixed for a person.

    It could be an outcome and leak the future, so it becomes context only if it is clearly a baseline value
    or a trial arm.
    """
    is_arm = is_treatment(column) and column.distinct <= _MOST_LABELS and id_name_merit(column.name) <= 0
    taken = is_complete and (is_arm or names.says(names.BASELINE, column.name))
    remark = f"likely a treatment, but {FIXED}" if is_arm else FIXED
    if not taken:
        remark += "; add it only if it was known at the start"
    return [Offer(column.name, entry, remark, taken) for entry in entries_of(column, "context")]


def _dosing(source: Source, keys: Keys, step: Step) -> Values:
    column = source.column
    is_sparse = bool(keys.code and (step.seconds or np.inf) < 86_400) or share(column.known) < 0.5
    if column.kind == "number":
        # Blanks and no zeros suggest that a blank means that nothing was given.
        is_sparse |= share(column.known) < 0.9 and not np.any(column.numbers == 0)
        if step.seconds and step.seconds < 86_400 and names.says(names.PER_HOUR, column.name):
            return {"aggregation": "rate"} | ({"empty": "zero"} if is_sparse else {})
        if names.says(names.AMOUNT, column.name) and is_sparse:
            return {"aggregation": "sum"}
    return {"empty": "zero"} if is_sparse else {}


def diabetes_offers(sources: list[Source], offers: list[Offer]) -> dict[str, Offer] | None:
    """Propose the diabetes preset's variables, or return None.

    The preset needs glucose, and either both carbs and bolus or more than half of the table's variables.
    """
    left = [each.column for each in sources if each.column.kind == "number"]
    found: dict[str, Offer] = {}
    for name, hint in names.DIABETES.items():
        fitting = sorted((each for each in left if names.says(hint, each.name)), key=lambda c: -c.known.sum())
        left = [each for each in left if each not in fitting]
        if fitting:
            entry: Values = {"source": fitting[0].name}
            unit = known_unit(stated_unit(fitting[0].name) or "")
            remark = f"or {', '.join(each.name for each in fitting[1:])}" if fitting[1:] else ""
            if name == "glucose" and not unit and np.nanmedian(fitting[0].numbers) < _MMOL_BELOW:
                entry["unit"], remark = MMOL_L, f"the unit is judged by the values' size {remark}".strip()
            found[name] = Offer(fitting[0].name, entry, remark)
    if "glucose" not in found or not ({"carbs", "bolus"} <= found.keys() or 2 * len(found) > len(sources)):
        return None
    used = {offer.source for offer in found.values()}
    for offer in offers:
        if offer.source not in used:
            name = names.variable_name(offer.source, {*found, *names.DIABETES, "long_acting"})
            found[name] = replace(offer, taken=False, remark=offer.remark or "not in the diabetes preset")
    return found
