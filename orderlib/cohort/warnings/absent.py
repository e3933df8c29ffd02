"""Report variables that the settings name but the files lack, and those that no setting names."""

from collections.abc import Collection

from orderlib.cohort.events import Events
from orderlib.cohort.layouts.advice import PROPOSE
from orderlib.cohort.notes import Notes, warning
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.variables import Variable
from orderlib.errors import InputError
from orderlib.phrases import listed

#: A warning names at most this many of the variables that were not read.
_UNREAD_NAMES = 8


def refuse_absent_sources(
    read: Events, variables: tuple[Variable, ...], present: Collection[str], settings: CohortSettings
) -> None:
    """Refuse a source that no file has. `present` names the variables with events, kept or dropped."""
    for variable in variables:
        sources = settings.sources_in_tables(variable.name) or variable.sources or variable.waves
        if sources and variable.name not in present:
            message = f"No file has values under {listed(sources)}, the source of {variable.name}."
            key = f"variables.{variable.name}.{'waves' if variable.waves else 'source'}"
            others = f" The files also have: {listed(_unread(read), 40)}." if read.seen.unread else ""
            raise InputError(f"{message} Correct {key}.{others}", safe=message)


def no_readings(
    read: Events, variables: tuple[Variable, ...], notes: Notes, settings: CohortSettings
) -> InputError:
    """The refusal of a cohort in which no state has a usable value."""
    states = [each.name for each in variables if each.is_measured_state] or ["any state variable"]
    message = f"There are no usable readings of {listed(states)} in {listed(read.files, 3)}."
    if found := _unread(read):
        if not settings.variables:
            message = f"No settings say which variables to read from {listed(read.files, 3)}."
        advice = (
            f"Its variables, starting with those that have the most numbers: {listed(found, 40)}\n{PROPOSE}"
        )
    else:
        advice = " ".join(notes.warnings)
        if settings.preset == "diabetes":
            advice += ' Name its column in variables.glucose.source, or set preset = "none" for other data.'
    return InputError(f"{message} {advice.strip()}".strip(), safe=f"{message} Run `mdp-order check` on it.")


def unread_variables(read: Events) -> Notes:
    if not (found := _unread(read)):
        return Notes()
    # A cell that slipped into the wrong column could be a reading, so only plain names are shown.
    names = [name for name in found if sum(letter.isdigit() for letter in name) < 2][:_UNREAD_NAMES]
    rest = f" and {len(found) - len(names):,} more" if len(names) < len(found) else ""
    shown = f": {listed(names)}{rest}" if names else ""
    return warning(f"Variables that the settings do not name were not read ({len(found):,}){shown}.")


def _unread(read: Events) -> list[str]:
    return sorted(read.seen.unread, key=lambda name: (-read.seen.unread[name], name))
