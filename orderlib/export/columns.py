"""Read the columns of the reward and of true ends (terminal events), even if the settings omit them."""

from orderlib.cohort.packed import Packed
from orderlib.cohort.step_table import Cohort
from orderlib.cohort.variables import MEDS_DEATH, names_source
from orderlib.errors import InputError
from orderlib.phrases import listed, printable
from orderlib.settings import Settings, load_settings


def with_columns(
    settings: Settings, reward: str | None, terminal: str | None
) -> tuple[Settings, dict[str, str]]:
    """Add an unused variable for each wanted column that the settings lack. Also return those columns."""
    wanted = {"reward": reward, "terminal": terminal}
    known = {each.name for each in settings.all_variables()}
    added = {use: name for use, name in wanted.items() if name is not None and name not in known}
    if not added:
        return settings, added
    variables: dict[str, object] = dict(settings.variables)
    for use, name in added.items():
        variables[name] = {"role": "unused", "aggregation": "sum" if use == "terminal" else "mean"}
        # Only an explicit source matches death codes that add a cause, or a code that stay_end uses too.
        if name == MEDS_DEATH or any(names_source(name, code) for code in settings.stay_end):
            variables[name] = {"role": "unused", "aggregation": "count", "source": name}
    try:
        return load_settings(None, **dict(settings) | {"variables": variables}), added
    except InputError as error:
        raise InputError(f"The {' or '.join(added)} needs an entry under [variables]: {error}") from None


def check_columns(packed: Packed, cohort: Cohort, added: dict[str, str]) -> None:
    """Refuse an added column that no file holds."""
    if not added:
        return
    read = set(packed.kinds["variable"])
    absent = {use: name for use, name in added.items() if name not in read}
    for use, name in absent.items():
        other = " For a function, write FILE.py:FUNCTION." if use == "reward" else ""
        names = (each.name for each in cohort.summary.variables if each.name not in absent.values())
        raise InputError(
            f"The {use} {printable(name)} is no column or code in the files, and none of the variables "
            f"({listed(names, 40)}). Correct the name.{other}"
        )
