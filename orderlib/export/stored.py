"""Read what a stored result recommends, and check whether the data at hand are those that it came from."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import Field, PositiveInt

from orderlib.cohort.counts import CohortSummary
from orderlib.cohort.settings import CohortSettings
from orderlib.errors import InputError
from orderlib.estimate.settings import EstimatorSettings
from orderlib.loaded import Config, locate
from orderlib.phrases import counted, listed, percent
from orderlib.regression.adjustments import Adjustment
from orderlib.saved import Saved
from orderlib.settings import NAMING_SETTINGS, Settings, find_config, load_settings, read_toml

_READING = {*CohortSettings.model_fields, "terminal", "terminal_within"}


class Stored(Saved):
    """The keys of result.json that an export needs. An older file lacks most."""

    format_version: int
    order: PositiveInt | None
    sufficient_order: PositiveInt | None = None
    given: tuple[Adjustment, ...] = ()
    left_out: tuple[tuple[float | None, ...], ...] | None = None
    settings: dict[str, Any] = Field(default={})
    data_digest: str | None = None
    cohort: CohortSummary | None = None
    state: Any = None  #: None where the run wrote no state.json

    def shortfall(self) -> list[str]:
        """A warning for the run's frozen state, unless some number of steps sufficed."""
        text = "No number of steps suffices in the result, so its state may not be Markov."
        return [] if self.sufficient_order else [text]

    def steps(self) -> tuple[int, list[str]]:
        """The steps to export, and a warning unless they are known to suffice."""
        if self.sufficient_order:
            return self.sufficient_order, []
        most = self.settings.get("max_order")
        most = most if isinstance(most, int) and most > 0 else EstimatorSettings().max_order
        if "sufficient_order" not in self.model_fields_set:
            steps = self.order or most
            which = "its order" if self.order else "the most that it tried, as it reached no order"
            return steps, [
                f"The result is of an earlier version and has no sufficient order, so the export takes "
                f"{counted(steps, 'step')}: {which}. Run the cohort again to learn what that leaves out."
            ]
        known = ([share for share in row if share is not None] for row in self.left_out or ())
        worst = [(max(row), k) for k, row in enumerate(known, 1) if row]
        if worst:
            share, steps = min(worst)
            why = f"which leave out the least: {percent(share)} of a forecast error"
        else:
            steps, why = self.order or most, "the result's order" if self.order else "the most that it tried"
        return steps, [
            f"No number of steps suffices in the result, so this state is not Markov. The export takes "
            f"{counted(steps, 'step')}, {why}. Choose another number with --order."
        ]

    def differences(self, cohort: CohortSummary, digest: str) -> list[str]:
        """Warnings where the files or the variables are not those of the result."""
        found, then = [], self.cohort
        if self.data_digest not in (None, digest):
            sizes = f" (then {_size(then)}; now {_size(cohort)})" if then else ""
            found.append(
                f"The files differ from those of the result{sizes}. Its steps and adjustments were not "
                "tested on these data, and the constants are computed anew. Run these data to be sure."
            )
        elif then and _size(then) != _size(cohort):
            found.append(f"The result read these files as {_size(then)}, and the export as {_size(cohort)}.")
        if then and (changed := sorted({name for name, *_ in _used(then) ^ _used(cohort)})):
            found.append(f"The state is not the one that was tested: it differs in {listed(changed)}.")
        return found


def _size(cohort: CohortSummary) -> str:
    return f"{counted(len(cohort.included), 'patient')} with {counted(cohort.usable_steps, 'step')}"


def _used(cohort: CohortSummary) -> set[tuple[Any, ...]]:
    used = (each for each in cohort.variables if each.used)
    return {(each.name, each.role, each.aggregation, each.levels, each.carry) for each in used}


def _hidden_settings(
    values: dict[str, Any], place: Path, config: Path | dict[str, Any] | None
) -> dict[str, Any]:
    """Take the settings that the result holds only as pseudonyms from the settings file."""
    hidden = [key for key in NAMING_SETTINGS if values.get(key)]
    written = _written(config) if config and hidden else {}
    if absent := [key for key in hidden if key not in written]:
        raise InputError(
            f"The result {place} holds {', '.join(absent)} only as pseudonyms. "
            "Give the run's settings with --config."
        )
    return {key: written[key] for key in hidden}


def _written(config: Path | dict[str, Any]) -> dict[str, Any]:
    return read_toml(config) if isinstance(config, Path) else dict(config)


def stored_settings(stored: Stored, place: Path, path: Path, config: Config) -> Settings:
    """Load the result's settings, overridden by `config`. If it has none, use the cohort's own."""
    values = {key: value for key, value in stored.settings.items() if key in _READING}
    if not values or not isinstance(config, str | PathLike | Mapping | None):
        return locate(path, config)[1]
    if isinstance(config, Mapping):
        config = {str(key): value for key, value in config.items()}
        if "config" in config:
            raise InputError("There is no setting config. Pass a settings file or a dict of settings.")
    elif config is not None:
        config = Path(config).expanduser()
    if stored.settings.get("pseudonyms"):
        values |= _hidden_settings(values, place, config or find_config(path))
    try:
        settings = load_settings(None, **values)
    except InputError as error:
        raise InputError(f"In the result {place}, {error} Run the cohort again.") from None
    if config is None:
        return settings
    written, where = _written(config), config if isinstance(config, Path) else "config"
    if isinstance(added := written.get("variables"), dict):
        variables = settings.model_dump()["variables"]
        for name, entry in added.items():
            entry = {"source": entry} if isinstance(entry, str | list) else entry
            variables[name] = variables.get(name, {}) | entry if isinstance(entry, dict) else entry
        written["variables"] = variables
    try:
        merged = load_settings(None, **values | written)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    if merged.step != settings.step:
        raise InputError(
            f"{where} sets step = {merged.step!r}, and the result counts steps of {settings.step}. "
            "Remove that line, or run the cohort with it first."
        )
    return merged
