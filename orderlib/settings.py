"""All settings of a run as one frozen object: defaults, then a TOML file, then flags."""

import difflib
import tomllib
from pathlib import Path
from typing import Any

from pydantic import Field, ValidationError
from pydantic_core import ErrorDetails

from orderlib.cohort.files.decoding import decode
from orderlib.cohort.settings import CohortSettings, Duration, variable_key
from orderlib.cohort.table_settings import SourceSettings, TableSettings
from orderlib.cohort.variable_settings import VariableSettings
from orderlib.errors import InputError
from orderlib.estimate.settings import EstimatorSettings
from orderlib.phrases import printable

#: Names under which a cohort's folder may hold its own settings.
SETTINGS_FILES = ("mdp-order.toml", "settings.toml")
#: Settings that may name people. With `pseudonyms`, a result does not hold them as they were written.
NAMING_SETTINGS = ("exclude_patients", "ignore_files", "sheet", "tables", "keep_rows", "drop_rows")
_MAX_BYTES = 1 << 20


class Settings(EstimatorSettings, CohortSettings):
    """How to read a cohort and how to estimate its order."""

    compare: bool = Field(default=False, description="Run the rival methods too.")
    outcome: tuple[str | int, ...] | str | int | None = Field(
        default=None,
        description="The states that the selected state must forecast, by name or position. The default "
        "is every state, or `glucose` where the diabetes preset has it as a state.",
    )
    decisions: bool = Field(
        default=False, description="Also test whether a treatment rule does better with more history."
    )
    reward: str | None = Field(
        default=None,
        description="The [reward](export.md#the-reward) for decisions and the export: a column, or "
        "`FILE.py:FUNCTION` relative to the settings file. The default is the glucose reward. "
        "Code runs only if you name the settings with `--config`, never from a file found "
        "beside the data or from a stored result.",
    )
    horizon: int = Field(
        default=3, ge=1, le=200, description="The number of steps over which a decision's rewards are summed."
    )
    discount: float = Field(
        default=0.9,
        ge=0,
        le=1,
        description="The factor by which each later step's reward is discounted in that sum.",
    )
    terminal: str | None = Field(
        default=None,
        description="The variable, column or code that marks a [true end](export.md#true-ends), such as "
        "death.",
    )
    terminal_within: Duration | None = Field(
        default=None,
        description='How long after a patient\'s last step a true end may come, such as `"24h"`. The '
        "default is one step.",
    )
    name: str = Field(
        default="",
        max_length=100,
        description="The cohort's name on the terminal, in MLflow and in the report. By default it [comes "
        "from the path](outputs.md#names).",
    )
    pseudonyms: bool = Field(
        default=False,
        description="Record [pseudonyms](files.md#pseudonyms) in place of patient ids and file names.",
    )


def find_config(path: Path) -> Path | None:
    """The settings file that a cohort's folder holds, if any."""
    found = [path / name for name in SETTINGS_FILES if (path / name).is_file()]
    if len(found) > 1:
        raise InputError(f"{path} holds both {' and '.join(SETTINGS_FILES)}. Keep one of them.")
    if found and is_code(read_toml(found[0]).get("reward")):
        raise InputError(
            f"{found[0]} names code as its reward, and a file that merely lies beside the data may not run "
            "code. If you trust it, name it with --config."
        )
    return found[0] if found else None


def is_code(reward: object) -> bool:
    """Whether a reward names a function, and not a column."""
    return isinstance(reward, str) and (":" in reward or reward.endswith(".py"))


def load_settings(config: Path | None = None, **flags: object) -> Settings:
    """Settings from the file `config` and from flags, of which None means "not given"."""
    written = {} if config is None else read_toml(Path(config))
    if config is not None and ".py:" in str(written.get("reward")):
        written["reward"] = str(Path(config).parent / str(written["reward"]))
    given = {name: value for name, value in flags.items() if value is not None}
    try:
        settings = Settings.model_validate(written | given)
    except ValidationError as error:
        problems = []
        for problem in error.errors():
            from_flag = config is None or (problem["loc"] and problem["loc"][0] in given)
            problems.append(_explain(problem) if from_flag else f"{config}: {_explain(problem)}")
        raise InputError("\n".join(dict.fromkeys(problems))) from None
    if config is not None:  # Stored results are loaded without a file, and stay readable.
        refuse_idle_settings(settings, f"{config}: ")
    return settings


def refuse_idle_settings(settings: EstimatorSettings, place: str = "") -> None:
    """Raise InputError for a setting that the others leave without effect."""
    if settings.method == "plugin" and settings.given not in ("auto", ()):
        raise InputError(
            f'{place}given has no effect with method = "plugin", which is conditional on context alone. '
            'Remove it, or use method = "debiased".'
        )
    if not isinstance(settings, Settings):
        return
    for name, entry in settings.variables.items():
        if entry.carry and entry.role == "unused" and name not in settings.context:
            raise InputError(
                f'{place}{variable_key(name)}.carry has no effect with role = "unused". Remove one of them.'
            )


def idle_settings(settings: EstimatorSettings) -> tuple[str, ...]:
    """Warn of settings that have no effect but are still accepted in files."""
    if settings.method != "plugin" and settings.learner != EstimatorSettings().learner:
        return ('The setting learner has no effect, as only method = "plugin" takes one. Remove it.',)
    return ()


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
        if len(data) > _MAX_BYTES:
            raise InputError(f"{path} is too large to be a settings file.")
        text, _ = decode(data)
        return tomllib.loads(text.replace("\u00a0", " "))
    except OSError as error:
        raise InputError(f"The settings file {path} cannot be read: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, UnicodeError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Write one setting a line, with text in straight "
            'quotes and numbers with a decimal point: step = "1h", tau = 0.5'
        ) from None


def _explain(problem: ErrorDetails) -> str:
    place = [str(part) for part in problem["loc"]]
    if place[:1] == ["tables"] and len(place) > 1 and place[1].isdigit():
        place[1] = str(int(place[1]) + 1)  # Entries are counted from 1.
    key = printable(".".join(place))
    cause = problem["msg"].removeprefix("Value error, ")
    is_own = len(place) > 2 and problem["type"] != "extra_forbidden"  # Some keys serve in both places.
    if (
        place[:1] in (["variables"], ["tables"])
        and len(place) > 1
        and place[-1] in Settings.model_fields
        and not is_own
    ):
        section = "[variables]" if place[0] == "variables" else "[[tables]]"
        return f"{place[-1]} stands under {section}. Move it above the first line in square brackets."
    if problem["type"] == "extra_forbidden":
        return f"there is no setting {key}. {_suggest(place, problem['input'])}"
    if not place:
        return f"{cause}."
    value = "" if isinstance(problem["input"], dict) else f" = {printable(repr(problem['input']), 60)}"
    return f"the setting {key}{value} is not valid: {cause[0].lower()}{cause[1:]}."


def _suggest(place: list[str], value: object) -> str:
    known = list(Settings.model_fields if len(place) == 1 else VariableSettings.model_fields)
    if place[0] == "tables":
        known = list(TableSettings.model_fields if len(place) == 3 else SourceSettings.model_fields)
    if len(place) == 1 and isinstance(value, dict) and value.keys() & set(known):
        return f"Settings need no section: remove the line [{printable(place[0])}]."
    word = place[-1].lower().replace("-", "_")
    if len(place) == 1 and "unit" in word:
        return 'A unit belongs to its variable: variables.glucose.unit = "mmol/L"'
    close = difflib.get_close_matches(word, known, n=1)
    return f"Did you mean {close[0]}?" if close else f"The settings are: {', '.join(known)}."
