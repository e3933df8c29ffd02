"""Define `Variable`, one column of the table of steps, and the variables of the diabetes preset."""

import math
import re
import unicodedata
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal

Role = Literal["state", "action", "context", "unused"]
Aggregation = Literal["mean", "last", "sum", "count", "rate"]
#: What a step without entries holds. "diary" is zero for a patient who has entries elsewhere.
Empty = Literal["unknown", "zero", "diary"]

MG_DL = "mg/dL"
MMOL_L = "mmol/L"
MG_DL_PER_MMOL_L = 18.016
#: The glucose unit that asks for mg/dL and mmol/L to be told apart by size.
AUTO_UNIT = "auto"
#: The words that any user-defined variable reads as numbers by default.
YES_AND_NO = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
#: Pseudo-variables whose entries only mark a moment. No user's variable can have such a name.
STAY_START, STAY_END, ROW_MARK = "(admission)", "(discharge)", "(row)"
#: The code of a death in MEDS. Some data sets add its cause, as in MEDS_DEATH//CARDIAC.
MEDS_DEATH = "MEDS_DEATH"


@dataclass(frozen=True)
class Variable:
    """One column of the table, and how events fill it."""

    name: str
    role: Role = "state"
    aggregation: Aggregation = "mean"
    empty: Empty = "unknown"
    #: Columns or codes that the settings name for it.
    sources: tuple[str, ...] = ()
    #: Other names that it goes by, where the settings name none.
    aliases: tuple[str, ...] = ()
    unit: str = ""
    #: The factor from each unit that files may use to `unit`.
    conversions: dict[str, float] = field(default_factory=dict)
    #: The files' unit, where the settings declare one.
    declared_unit: str | None = None
    scale: float = 1.0
    #: The upper ends of an action's levels. Without them the action is a number.
    levels: tuple[float, ...] = ()
    #: Values outside are dropped.
    range: tuple[float, float] = (-math.inf, math.inf)
    #: Values above are kept, with a warning.
    plausible: float = math.inf
    #: Words that stand for a value in `unit`.
    words: dict[str, float] = field(default_factory=dict)
    #: Whether an entry without a value means that an unknown amount was given.
    blank_is_unknown: bool = True
    #: An event that lasts longer has a wrong end.
    longest_hours: float = 366 * 24
    #: Whether it comes from a second device, whose readings do not decide where the rows begin and end.
    secondary: bool = False
    #: Whether its values are unordered labels. With None the files decide: words are labels, numbers are not.
    category: bool | None = False
    #: Whether the estimate takes its latest value, and that value's age, as context.
    carry: bool = False
    #: The steps by which an action, or an outcome written in its action's row, is moved later in the table.
    shift: int = 0
    #: Codes of the events that end what its own entries start.
    end_sources: tuple[str, ...] = ()
    #: Whether rates with an end add up where they overlap, or the later one replaces the earlier.
    overlap: Literal["add", "replace"] = "add"
    #: Whether a reading with an end holds from its start until then.
    holds: bool = False
    #: Its column at each wave, in a table with one row for each person.
    waves: tuple[str, ...] = ()
    #: Whether its values have no time, and hold in every step.
    timeless: bool = False

    @property
    def is_mark(self) -> bool:
        """Whether it only marks moments, and gets no column."""
        return self.name.startswith("(")

    @property
    def is_drip(self) -> bool:
        return self.aggregation == "rate" and self.overlap == "add"

    @property
    def is_reading(self) -> bool:
        """Whether its values are measurements, with one value per timestamp, and not amounts or rates."""
        return self.aggregation in ("mean", "last")

    @property
    def is_measured_state(self) -> bool:
        """Whether its readings show that the patient was under observation."""
        return self.role == "state" and self.is_reading and self.empty == "unknown" and not self.secondary


GLUCOSE = Variable(
    "glucose",
    aliases=("cgm", "gl", "sgv", "sensor glucose", "glucose value", "glucose level"),
    unit=MG_DL,
    conversions={MG_DL: 1.0, MMOL_L: MG_DL_PER_MMOL_L},
    range=(20, 1000),
    plausible=600,
    words={"high": 400, "hi": 400, "low": 40, "lo": 40},
)

DIABETES = (
    GLUCOSE,
    Variable(
        "carbs",
        aggregation="sum",
        empty="diary",
        aliases=("carb", "carbohydrate", "carbohydrates"),
        unit="g",
        conversions={"g": 1.0},
        range=(0, math.inf),
        plausible=400,
        longest_hours=24,
    ),
    Variable("exercise", empty="zero", range=(0, math.inf), plausible=30, longest_hours=24),
    Variable(
        "bolus",
        role="action",
        aggregation="sum",
        empty="diary",
        unit="U",
        conversions={"U": 1.0, "mU": 0.001},
        levels=(0, 4, 8, 12),
        range=(0, math.inf),
        plausible=50,
        blank_is_unknown=False,
        longest_hours=24,
    ),
    Variable(
        "basal",
        role="unused",
        aggregation="rate",
        aliases=("basal rate",),
        unit="U/h",
        conversions={"U/h": 1.0, "mU/h": 0.001, "U/min": 60.0},
        range=(0, math.inf),
        plausible=15,
        longest_hours=7 * 24,
        overlap="replace",
    ),
)

#: Injections of long-acting insulin. They get a column only in a cohort that has them.
LONG_ACTING = Variable(
    "long_acting", role="unused", aggregation="sum", empty="diary", unit="U", range=(0, math.inf)
)

#: The highest physiologically plausible value in some common units, keyed by their plain names.
PLAUSIBLE_IN = {"%": 100, "mmhg": 400, "bpm": 350, "c": 50, "degc": 50, "kg": 500}

_UNIT_SPELLINGS = {
    MG_DL: ("mgdl", "mgperdl"),
    MMOL_L: ("mmoll", "mmol", "mmolperl"),
    "g": ("g", "gram", "grams"),
    "U": ("u", "iu", "ie", "unit", "units"),
    "mU": ("mu",),
    "U/h": ("uh", "uhr", "iuh", "ieh", "uhour", "unitsh", "unitshr", "unitshour", "uperh"),
    "mU/h": ("muh", "muhr"),
    "U/min": ("umin",),
}


def end_mark(name: str) -> str:
    """The name under which the ends of a variable's drips are read."""
    return f"(end of {name})"


@lru_cache(maxsize=4096)
def plain_name(text: str) -> str:
    """A name without its letter case, spaces and punctuation, for comparing."""
    letters = unicodedata.normalize("NFKC", text).casefold()
    return "".join(letter for letter in letters if letter.isalnum()) or text.strip()


def known_unit(text: str) -> str | None:
    """The usual spelling of a unit that can be converted, such as "mmol/L" for "MMOL_L"."""
    plain = plain_name(text)
    return next((unit for unit, spellings in _UNIT_SPELLINGS.items() if plain in spellings), None)


def names_source(label: str, source: str) -> bool:
    """Whether a column's name or a code is one that the settings call `source`."""
    if source == MEDS_DEATH:
        label = label.partition("//")[0]
    if "*" not in source:
        return _loosely(label) == _loosely(source)
    pattern = ".*".join(re.escape(part) for part in _loosely(source).split("*"))
    return re.fullmatch(pattern, _loosely(label)) is not None


@lru_cache(maxsize=4096)
def _loosely(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())
