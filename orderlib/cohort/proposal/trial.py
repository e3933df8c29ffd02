"""Try drafts of settings on the cohort, and return the first that gives the expected patients and steps."""

import re
import tomllib
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from orderlib.cohort.layouts.columns import LONG, MEDS, PATIENTS, WIDE
from orderlib.cohort.pipeline import load_cohort
from orderlib.cohort.proposal.draft import Doubt, Draft, Offer, Values, as_toml
from orderlib.cohort.proposal.readings import drafts
from orderlib.cohort.proposal.sample import Sample, cohort_files, take_sample
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.step_table import Cohort
from orderlib.errors import InputError
from orderlib.phrases import counted, listed

#: Each trial reads the whole cohort.
_MOST_TRIALS = 6
#: The user's settings that decide which cells are judged.
_READING = ("encoding", "missing", "decimal", "sheet", "ignore_files", "skip_unreadable")
_IDS, _STAYS = ("patient_column", "patient_from", "file_pattern"), ("stay_column", "stay_gap", "stay_start")
#: For each setting that the user gives, the proposed settings that it replaces.
_DISPLACED = {
    **dict.fromkeys(_IDS, _IDS),
    **dict.fromkeys(_STAYS, (*_STAYS, "stay_end")),
    "step": ("planned_visits", "overnight"),
}
#: A reading that gives less than this share of the patients or steps that its table shows may misread it.
_ENOUGH = 0.9
_KNOWN = "The cohort is read with no settings, so these only state the defaults."
_ENOUGH_GIVEN = "The cohort is read with the settings that you gave, so nothing is added to them."

Validate = Callable[[Values], CohortSettings]


@dataclass(frozen=True)
class Proposal:
    """Settings, and the cohort that they gave."""

    draft: Draft
    cohort: Cohort
    #: A message, if the settings gave far less than the tables show. They are then a last resort.
    shortfall: str = ""

    @property
    def values(self) -> Values:
        return tomllib.loads(as_toml(self.draft))

    def findings(self) -> list[str]:
        """What the settings gave, in sentences."""
        summary = self.cohort.summary
        who = counted(summary.persons, "patient")
        if summary.has_stays:
            who += f" with {counted(len(summary.included), 'stay')}"
        steps = counted(summary.usable_steps, "usable step")
        lines = [self.draft.layout, f'These settings give {who} and {steps}, with step = "{summary.step}".']
        roles = {
            each.name: "context" if each.carry or each.static else each.role
            for each in summary.variables
            if each.used
        }
        for role, title in (("state", "States"), ("action", "Actions"), ("context", "Context")):
            named = [name for name in roles if roles[name] == role]
            if named or role == "action":
                lines.append(f"{title}: {listed(named, 60) or 'none'}.")
        return lines


def propose(path: Path, given: Values, validate: Validate) -> Proposal:
    """Propose settings, keeping the user's own in `given`. Raises InputError if no reading works."""
    if not (isinstance(given.get("variables", {}), dict) and _are_tables(given.get("tables", []))):
        validate(given)  # It says what is wrong with them.
    reading = validate({key: given[key] for key in _READING if key in given})
    plain = Draft(_ENOUGH_GIVEN, {}) if given else Draft(_KNOWN, {"preset": "diabetes", "step": "1h"})
    known = None
    try:
        known = _tried(plain, path, given, validate)
    except InputError:
        if not ((path.is_dir() or path.is_file()) and cohort_files(path, reading)):
            raise
    if known and not set(known.cohort.summary.format.split(" and ")) <= {LONG, WIDE, MEDS, PATIENTS}:
        return known
    sample = take_sample(cohort_files(path, reading), reading)
    faults: list[tuple[Draft, InputError]] = []
    lossy = None
    for draft in islice(drafts(sample, given), _MOST_TRIALS):
        if faults:
            first, fault = faults[0]
            text = f"Another reading came first, and failed. {first.layout} {fault.safe}"
            draft = replace(draft, doubts=[Doubt(text), *draft.doubts])
        try:
            proposal = _tried(draft, path, given, validate)
        except InputError as fault:
            faults.append((draft, fault))
        else:
            if not proposal.shortfall:
                return known if known and known.cohort.table.equals(proposal.cohort.table) else proposal
            faults.append((draft, InputError(proposal.shortfall)))
            lossy = lossy or proposal
    if last_resort := known or lossy:
        return last_resort
    raise _refusal(path, sample, faults)


def _are_tables(entries: object) -> bool:
    return isinstance(entries, list) and all(isinstance(each, dict) for each in entries)


def _tried(draft: Draft, path: Path, given: Values, validate: Validate) -> Proposal:
    """Read the cohort with the draft's TOML text, so that exactly what is written has been tried."""
    draft = _with_given(draft, given)
    cohort = load_cohort(path, validate(tomllib.loads(as_toml(draft))))
    summary = cohort.summary
    if not any(each.used and each.role == "state" and not each.static for each in summary.variables):
        raise InputError("No state changes within a patient.")
    if summary.usable_steps <= len(summary.included):
        raise InputError("No patient has two steps.")
    doubts, shortfall = list(draft.doubts), ""
    for noun, found, meant in (
        ("patient", len(summary.included), draft.patients),
        ("step", summary.usable_steps, draft.steps),
    ):
        if meant and found != meant:
            text = f"The settings give {counted(found, noun)}, and the main table shows {meant:,}."
            if found < _ENOUGH * meant:
                shortfall = text
            doubts.append(Doubt(f"{text} `mdp-order check` with these settings says why."))
    return Proposal(replace(draft, doubts=doubts), cohort, shortfall)


def _with_given(draft: Draft, given: Values) -> Draft:
    if not given:
        return draft
    replaced = {key for own in given for key in _DISPLACED.get(own, ())}
    settings = {key: value for key, value in draft.settings.items() if key not in replaced} | given
    for key in ("missing", "ignore_files"):
        if key in given and key in draft.settings:
            settings[key] = [
                *(given[key] if isinstance(given[key], list) else [given[key]]),
                *draft.settings[key],
            ]
    variables = draft.variables
    if own := settings.pop("variables", None):
        variables = {
            name: replace(offer, taken=False) for name, offer in variables.items() if name not in own
        }
        variables = {name: Offer(name, entry) for name, entry in own.items()} | variables
    tables = [*settings.pop("tables", []), *draft.tables]
    return replace(draft, settings=settings, variables=variables, tables=tables, patients=None, steps=None)


def _refusal(path: Path, sample: Sample, faults: list[tuple[Draft, InputError]]) -> InputError:
    if faults:
        draft, fault = faults[0]
        return InputError(
            f"No settings that were tried can read {path}, so nothing was written. The likeliest reading: "
            f"{draft.layout} It failed: {fault}\nPut the setting that corrects this in a file, and pass the "
            "file with --config. The proposal will keep that setting."
        )
    if not sample.tables:
        return next(iter(sample.unreadable.values()), InputError(f"{path} holds no table with rows."))
    table = sample.tables[0]
    if all(re.fullmatch(r"[-+.,:/ \dT]+", name) for name in table.header):
        return table.files[0].error("the table seems to have no header row. Add one that names its columns.")
    return InputError(
        f"{path} does not look like a longitudinal cohort, so nothing was written. In {table.label}, no id "
        "repeats with a time that rises and a value that changes, and no columns are waves of one variable. "
        f"Its columns are: {listed((each.name for each in table.columns if each.name), 60)}\nIf it is a "
        "cohort, put patient_column and time_column in a file, and pass the file with --config."
    )
