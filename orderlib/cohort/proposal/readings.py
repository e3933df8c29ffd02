"""Turn the plausible interpretations of a whole cohort into drafts of settings, the most plausible first."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from orderlib.cohort.proposal import names
from orderlib.cohort.proposal.columns import DAY_SECONDS, share
from orderlib.cohort.proposal.draft import Doubt, Draft, Offer, Values
from orderlib.cohort.proposal.keys import Keys, find_keys, unordered_visits
from orderlib.cohort.proposal.owners import column_owner
from orderlib.cohort.proposal.sample import Sample, Table
from orderlib.cohort.proposal.steps import Step, steps_for, time_settings
from orderlib.cohort.proposal.variables import (
    SPARE,
    Source,
    Sources,
    diabetes_offers,
    fixed_offers,
    offers_of,
    sort_sources,
    unusable,
)
from orderlib.cohort.proposal.waves import wave_draft
from orderlib.cohort.variables import GLUCOSE
from orderlib.phrases import listed, printable

#: Readings whose scores lie this close are both plausible. One much further behind is not even tried.
_CLOSE, _FAR = 1.0, 2.0
_MOST_READINGS, _MOST_TABLES = 4, 50


@dataclass
class _Parts:
    """What the tables of a cohort add to its draft."""

    offers: list[Offer]
    sources: list[Source]
    left_out: dict[str, list[str]]
    doubts: list[Doubt]
    tables: list[Values] = field(default_factory=list)
    ignored: list[Table] = field(default_factory=list)


def drafts(sample: Sample, given: Values) -> Iterator[Draft]:
    """Yield the drafts. The largest table with a reading sets the id and the step, and the others join it."""
    found = {
        table: find_keys(table, [each for each in sample.tables if each is not table], given)
        for table in sample.tables[:_MOST_TABLES]
    }
    for table in sorted(found, key=lambda table: not any(keys.is_named for keys in found[table])):
        readings = [keys for keys in found[table] if keys.score > found[table][0].score - _FAR]
        waves = wave_draft(table, given)
        if waves and not any(map(_is_clearly_long, readings[:1])):
            parts = _Parts(
                [], [], waves.left_out, [], ignored=[each for each in sample.tables if each is not table]
            )
            yield replace(waves, settings=waves.settings | _ignoring(parts, sample), tables=parts.tables)
            continue
        has_draft = False
        if readings and readings[0].stop:  # Any other reading would take the stop for a state.
            readings = [keys for keys in readings if keys.stop]
        for keys in readings[:_MOST_READINGS]:
            if not keys.time.columns and (visits := unordered_visits(table, keys)):
                raise table.files[0].error(
                    f"the only time is in the labels of {printable(visits.name)}, and the rows are not in "
                    "their order, so no settings were written. Add a column with each visit's number, or "
                    "sort the rows."
                )
            sources = sort_sources(table, keys)
            if sources.moving:
                has_draft = True
                for step in steps_for(keys, sources.fullest_rows(keys)):
                    yield _draft(sample, found, table, keys, sources, step)
        if has_draft:
            return


def _is_clearly_long(keys: Keys) -> bool:
    """Whether the table clearly has a row per time, so that numbered columns are items and not waves."""
    return keys.owner.count > 1 and (keys.owner.named > 0.5 or keys.time.named == 1)


def _draft(
    sample: Sample, found: dict[Table, list[Keys]], table: Table, keys: Keys, sources: Sources, step: Step
) -> Draft:
    parts = _Parts(
        offers_of(sources, keys, step),
        list(sources.moving),
        {reason: list(each) for reason, each in sources.left_out.items()},
        [*_doubts(keys, found[table], step), *step.doubts],
    )
    settings = {"preset": "none"} | _key_settings(keys) | step.settings
    for other in sample.tables:
        if other is not table:
            _join(other, found.get(other, []), keys, step, settings, parts)
    variables: dict[str, Offer] = {}
    is_monitored = keys.time.kind == "date" and (step.seconds or np.inf) <= DAY_SECONDS / 24
    if is_monitored and (preset := diabetes_offers(parts.sources, parts.offers)):
        variables, step = preset, replace(step, folds=True)
        settings |= {"preset": "diabetes", "step": "1h"}
    else:
        for offer in parts.offers:
            if all(offer.entry != each.entry for each in variables.values()):
                variables[names.variable_name(offer.source, variables)] = offer
    if spare := sum(offer.remark == SPARE for offer in variables.values()):
        text = f"There are very many variables. The {spare:,} least frequent are written as comments."
        parts.doubts.append(Doubt(text))
    used = {offer.source for offer in variables.values() if offer.taken}
    words = {word for each in parts.sources if each.column.name in used for word in each.column.words}
    if missing := sorted(
        word for word in words if settings["preset"] == "none" or word.lower() not in GLUCOSE.words
    ):
        settings["missing"] = missing
        text = (
            "The words in missing were found among numbers, and count as no value. "
            "To read one as a number, list it in the variable's words."
        )
        parts.doubts.append(Doubt(text))
    settings |= _ignoring(parts, sample)
    observed = np.zeros(table.rows, dtype=bool)
    states = {offer.source for name, offer in variables.items() if offer.is_state or name == "glucose"}
    for source in sources.moving:
        observed[source.rows[source.column.known]] |= source.column.name in states
    observed &= keys.placed
    patients, steps = (len(np.unique(codes[observed])) for codes in (keys.series, keys.moments))
    return Draft(
        _layout(keys),
        settings,
        variables,
        parts.tables,
        parts.doubts,
        parts.left_out,
        patients if sample.is_whole and not settings.keys() & {"stay_gap", "stay_start"} else None,
        steps if sample.is_whole and not step.folds else None,
    )


def _key_settings(keys: Keys) -> Values:
    columns = {"stay_column": keys.stay, "variable_column": keys.code, "value_column": keys.value}
    return keys.owner.settings | {key: column.name for key, column in columns.items() if column}


def _layout(keys: Keys) -> str:
    plain = "Each row has a start and a stop" if keys.stop else "Each variable has a column"
    shape = "Each row holds one variable's value" if keys.code else plain
    beep = f" with {keys.beep.name}" if keys.beep else ""
    return f"{shape}. The id is {keys.owner.label}, and the time is {keys.time.label}{beep}."


def _doubts(keys: Keys, rivals: list[Keys], step: Step) -> Iterator[Doubt]:
    owner, time = keys.owner, keys.time
    if owner.doubt:
        yield owner.doubt
    if owner.count == 1:
        yield Doubt(
            "All rows are taken as one patient's. If they are several people's, name their patient_column."
        )
    elif owner.named < 0.6:
        yield Doubt(
            f"{owner.label} is taken for the id because it groups the rows. "
            "Its name does not confirm that it is an id."
        )
    if time.columns and not time.named:
        yield Doubt(
            f"{time.label} is taken for the time by its values alone. If it is a dose or a place, and no "
            "other column is a time, these data are not longitudinal."
        )
    if keys.stay and names.says(names.SITE, keys.stay.name):
        yield Doubt(
            f"{owner.label} starts anew in each {keys.stay.name}, so each pair of the two is a series of "
            "its own. Different people who share an id are reported as one patient with several stays, so "
            "read each stay as one person."
        )
    elif keys.stay and not names.says(names.STAY, keys.stay.name):
        yield Doubt(
            f"Times repeat within {owner.label}, and {keys.stay.name} tells them apart, so each of its "
            "values is a series of its own. "
            "If it names what was measured, make it the variable_column instead."
        )
    if keys.code and not names.says(names.CODE, keys.code.name):
        yield Doubt(
            f"Each value of {keys.code.name} is taken for a variable. If they are periods or conditions, "
            "remove variable_column and value_column, and add:",
            {"stay_column": keys.code.name},
        )
    rows = int(keys.placed.sum())
    if not (keys.code or keys.stop) and (repeats := rows - len(np.unique(keys.moments[keys.placed]))):
        yield Doubt(f"Of {rows:,} rows, {repeats:,} repeat another's id and time. Their values share a step.")
    close = [each for each in rivals if each is not keys and each.score > keys.score - _CLOSE]
    for rival in [each for each in close if not _same_groups(each.series, keys.series)][:1]:
        instead = _key_settings(rival) | ({} if rival.time is time else time_settings(rival)[0])
        yield Doubt(f"The id may also be {rival.owner.label}, which gives other series:", instead)
    for rival in [
        each for each in close if each.owner is owner and each.time is not time and each.time.columns
    ][:1]:
        other = next(steps_for(rival, rival.placed))
        yield Doubt(
            f"The time may also be {rival.time.label}. "
            "To use it, replace the settings of time and step with:",
            other.settings,
        )


def _same_groups(one: np.ndarray, other: np.ndarray) -> bool:
    pairs = np.unique(np.column_stack([one, other]), axis=0)
    return len(pairs) == len(np.unique(one)) == len(np.unique(other))


def _join(
    table: Table, readings: list[Keys], main: Keys, step: Step, settings: Values, parts: _Parts
) -> None:
    """Add another table, if it is about the same people."""

    def overlap(ids: frozenset[str]) -> float:
        return len(ids & main.owner.ids) / max(min(len(ids), len(main.owner.ids)), 1)

    entry: Values = {"header": list(table.header)}
    for keys in readings:
        same_clock = (keys.time.kind == "date") == (main.time.kind == "date") and bool(keys.time.columns)
        is_same_id = keys.owner.named > 0 or keys.owner.label == main.owner.label
        if (
            same_clock
            and is_same_id
            and (overlap(keys.owner.ids) > 0.5 or keys.owner.label == main.owner.label)
        ):
            sources = sort_sources(table, keys)
            if not sources.moving:
                break
            own = _key_settings(keys) | time_settings(keys)[0]
            if "time_format" in settings and keys.time.kind == "number":
                own.setdefault("time_format", settings["time_format"])
            undone = {
                key: "" for key in ("variable_column", "value_column", "time_format") if key in settings
            }
            changes = {key: value for key, value in (undone | own).items() if settings.get(key) != value}
            changes.pop("file_pattern", None)
            parts.tables += [entry | changes] if changes else []
            parts.offers += offers_of(sources, keys, step, has_state=True)
            parts.sources += sources.moving
            for reason, each in sources.left_out.items():
                parts.left_out.setdefault(reason, []).extend(each)
            return
    owners = [column_owner(each) for each in table.columns if each.name and each.is_unique]
    owners = [each for each in owners if overlap(each.ids) > 0.5 and (each.named > 0 or len(each.ids) > 2)]
    if not (owners and _join_people(table, max(owners, key=lambda each: each.named).label, settings, parts)):
        parts.ignored.append(table)


def _join_people(table: Table, id_name: str, settings: Values, parts: _Parts) -> bool:
    """Join a table with one row per person. A column that may be an outcome is kept out of the estimate."""
    taken = {offer.source for offer in parts.offers}
    offers = []
    for column in table.columns:
        if column.name == id_name:
            continue
        if reason := unusable(column) or ("in another table too" if column.name in taken else None):
            parts.left_out.setdefault(reason, []).append(column.name)
            continue
        for offer in fixed_offers(column, share(column.known) == 1):
            remark = f"from {table.label}; make it context only if it was known at the start"
            offers.append(
                offer if offer.taken else Offer(offer.source, offer.entry | {"role": "unused"}, remark)
            )
    parts.offers += offers
    if offers and settings.get("patient_column") != id_name:
        parts.tables.append({"header": list(table.header), "patient_column": id_name})
    return bool(offers)


def _ignoring(parts: _Parts, sample: Sample) -> Values:
    """Build the settings that skip what is not part of the cohort. A sheet needs a `[[tables]]` entry."""
    files = []
    for table in parts.ignored:
        parts.left_out.setdefault("a table that could not be joined by id and time", []).append(table.label)
        if any(table.sheet_names) or len(set(table.files)) > 1:
            parts.tables.append({"header": list(table.header), "ignore": True})
        else:
            files.append(table.files[0].name)
    for file, fault in sample.unreadable.items():
        parts.left_out.setdefault(
            f"unreadable ({fault.safe.removeprefix(str(file)).lstrip(':, ')})", []
        ).append(file.name)
        files.append(file.name)
    if lost := [table.label for table in parts.ignored] + [file.name for file in sample.unreadable]:
        parts.doubts.append(Doubt(f"These are not read: {listed(lost)}."))
    return {"ignore_files": files} if files else {}
