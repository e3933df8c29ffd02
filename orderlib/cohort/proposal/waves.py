"""Propose settings for a table with a row per person and a column per wave, such as bdi.pre and bdi.2m."""

import re
from collections import defaultdict

import numpy as np

from orderlib.cohort.proposal import names
from orderlib.cohort.proposal.columns import Column, share
from orderlib.cohort.proposal.draft import Doubt, Draft, Offer, Values
from orderlib.cohort.proposal.owners import id_name_merit
from orderlib.cohort.proposal.sample import Table
from orderlib.cohort.proposal.variables import fixed_offers, is_treatment, unusable

_FEWEST_WAVES = 3
_MARKS = {
    **dict.fromkeys(("m", "mo", "month", "months"), "months"),
    **dict.fromkeys(("wk", "week", "weeks"), "weeks"),
    **dict.fromkeys(("d", "day", "days"), "days"),
    **dict.fromkeys(("h", "hr", "hour", "hours"), "hours"),
    **dict.fromkeys(("yr", "year", "years"), "years"),
    "min": "minutes",
    **dict.fromkeys(("t", "w", "wave", "visit", "time", "fu"), ""),
}
#: The waves that are named by a word, with their places among the numbered ones.
_WORDS = {
    **dict.fromkeys(("pre", "base", "baseline", "bl", "before"), -1.0),
    **{"mid": 1e6, "post": 2e6, "after": 2e6, "followup": 3e6},
}
#: Numbered columns that are a questionnaire's items or a model's terms.
_ITEMS = ("q", "item", "question", "x", "v", "var", "col", "column", "pc")

Family = dict[float, Column]


def _wave_of(name: str) -> tuple[str, float, str | None] | None:
    """Split a name into the variable, the wave's number, and a mark: a unit, "" for a wave, or None."""
    tokens = re.findall(
        r"[^\W\d_]+|[0-9]{1,9}(?:\.[0-9]+)?", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    )
    numbered = [at for at, token in enumerate(tokens) if token[0] in "0123456789"]
    worded = [at for at, token in enumerate(tokens) if token in _WORDS]
    if not (numbered or worded):
        return None
    at = (worded or numbered)[-1]
    marks = [near for near in (at + 1, at - 1) if 0 <= near < len(tokens) and tokens[near] in _MARKS][:1]
    stem = "_".join(token for place, token in enumerate(tokens) if place not in (at, *marks))
    if worded:
        return stem, _WORDS[tokens[at]], ""
    return stem, float(tokens[at]), _MARKS[tokens[marks[0]]] if marks else None


def _families(table: Table) -> tuple[dict[str, Family], set[str | None]]:
    """The variables that have several waves, and the marks in their names."""
    families: dict[str, Family] = defaultdict(dict)
    marks = defaultdict(set)
    for column in table.columns:
        if column.kind in ("number", "label", "empty") and (wave := _wave_of(column.name)):
            stem, number, mark = wave
            families[stem].setdefault(number, column)
            marks[stem].add(mark)
    several = [family for stem, family in families.items() if stem and len(family) > 1]
    if len(several) == 1 and list(families.get("", ())) == [-1]:  # A column called just "baseline".
        several[0].update(families.pop(""))
    found = {
        stem: family
        for stem, family in families.items()
        if len(family) > 1 and len({each.kind for each in family.values()} - {"empty"}) == 1
        if stem not in _ITEMS or marks[stem] != {None} or min(family) > 1800
        if not _are_dummies(family)
    }
    if max(map(len, found.values()), default=0) < _FEWEST_WAVES:
        return {}, set()
    return found, {mark for stem in found for mark in marks[stem]}


def _are_dummies(family: Family) -> bool:
    values = np.column_stack([each.numbers for each in family.values()])
    return bool(np.isin(values, (0, 1)).all() and values.sum(axis=1).max() == 1)


def wave_draft(table: Table, given: Values) -> Draft | None:
    families, marks = _families(table)
    left_out: dict[str, list[str]] = defaultdict(list)
    in_family = {column for family in families.values() for column in family.values()}
    for stem in [stem for stem in families if re.fullmatch(r"age|date|time|day|year|visit|id", stem)]:
        left_out["a time or an id of each wave"] += [each.name for each in families.pop(stem).values()]
    if not families:
        return None
    waves = sorted({number for family in families.values() for number in family})
    ids = [each for each in table.columns if each.is_unique and id_name_merit(each.name) > 0]
    ids = sorted(ids, key=lambda each: (each.name != given.get("patient_column"), -id_name_merit(each.name)))[
        :1
    ]
    settings: Values = {"preset": "none", "step": "row"} | ({"patient_column": ids[0].name} if ids else {})
    units, times = marks - {"", None}, [max(each, 0) for each in waves]
    if len(units) == 1 and len(set(times)) == len(times) and times[-1] < _WORDS["mid"]:
        settings |= {"time_format": units.pop(), "wave_times": [t if t % 1 else int(t) for t in times]}

    variables: dict[str, Offer] = {}
    for stem, family in families.items():
        first = family[min(family)]
        is_action = is_treatment(first) and not all(
            is_treatment(each[min(each)]) for each in families.values()
        )
        entry: Values = {"waves": [family[each].name if each in family else "" for each in waves]}
        entry |= {"role": "action" if is_action else "state"}
        entry |= {"category": True} if any(each.kind == "label" for each in family.values()) else {}
        name = names.variable_name(stem or "value", variables)
        variables[name] = Offer(name, entry, "likely a treatment" if is_action else "")
    for column in table.columns:
        if column in in_family or column in ids:
            continue
        if reason := unusable(column) or ("the same in every row" if column.distinct == 1 else None):
            left_out[reason].append(column.name)
        else:
            for offer in fixed_offers(column, share(column.known) == 1):
                variables[names.variable_name(column.name, variables)] = offer
    text = "The waves' order is taken from the columns' names."
    if None in marks:
        text += (
            " Only their numbers suggest waves. If they are items or raters, these data are not longitudinal."
        )
    known = np.column_stack([each.known for family in families.values() for each in family.values()])
    layout = f"One row a person, and one column for each of {len(waves)} waves."
    return Draft(layout, settings, variables, [], [Doubt(text)], dict(left_out), int(known.any(axis=1).sum()))
