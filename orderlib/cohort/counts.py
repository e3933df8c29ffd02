"""The summary of a cohort as read. It holds no reading and no date, so it may go to a tracking server."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from pydantic import BaseModel, ConfigDict


class _Frozen(BaseModel):
    model_config = ConfigDict(frozen=True)


class VariableSummary(_Frozen):
    """One variable of the table. `used` says whether it enters the estimate.

    One that is carried forward or `static`, never changing within a patient, enters as context whatever its
    role. `holes` counts the usable steps that have no value of their own.
    """

    name: str
    role: Literal["state", "action", "context", "unused"]
    unit: str = ""
    aggregation: str = "mean"
    levels: tuple[float, ...] = ()
    used: bool = True
    category: bool = False
    carry: bool = False
    static: bool = False
    holes: int = 0
    #: For a variable that is carried forward, the number of usable steps with no earlier value to carry.
    holes_left: int | None = None
    #: For an action whose values are exactly 0, 1, 2, …, the number of those values; otherwise 0.
    codes: int = 0


class PatientSummary(_Frozen):
    """One patient's rows.

    A step is usable when some state of the estimate is known in it. A gap is a run of other steps
    between two usable ones. `dropped` and `repaired` count values by cause.
    """

    id: str
    steps: int
    usable_steps: int
    gaps: int
    included: bool = True
    reason: str | None = None
    dropped: dict[str, int] = {}
    repaired: dict[str, int] = {}
    #: Where the cohort is cut into stays, `id` names the stay, and this names the person.
    person: str | None = None


class PersonCounts(_Frozen):
    """A person's values that were dropped or repaired without being placed in any one stay, by cause."""

    id: str
    dropped: dict[str, int] = {}
    repaired: dict[str, int] = {}


class Change(NamedTuple):
    """The number of values of one stay or person (`owner`) that were dropped or repaired for one cause."""

    owner: str
    person: str
    fate: str
    cause: str
    values: int


class SkippedFile(_Frozen):
    """A file that could not be read, and was passed over because the settings allow it."""

    name: str
    reason: str


class CohortSummary(_Frozen):
    """The whole cohort. `step` is written as in the settings, such as "1h", or is "visit"."""

    format: str
    step: str
    simulated: bool = False
    variables: tuple[VariableSummary, ...] = ()
    patients: tuple[PatientSummary, ...] = ()
    unplaced: tuple[PersonCounts, ...] = ()
    skipped_files: tuple[SkippedFile, ...] = ()
    warnings: tuple[str, ...] = ()
    #: Where the steps are visits at uneven times: the 5th, 50th and 95th percentiles of their spacing.
    spacing: tuple[float, ...] = ()
    spacing_unit: str = ""

    @property
    def spacing_in_words(self) -> str:
        if not self.spacing:
            return ""
        low, median, high = (f"{each:,.4g}" if each < 1e4 else f"{each:,.0f}" for each in self.spacing)
        return (
            f"The time between visits has a median of {median} {self.spacing_unit}, and nine in ten lie from "
            f"{low} to {high}. The estimate adjusts for it where that matters."
        )

    @property
    def included(self) -> tuple[PatientSummary, ...]:
        """The patients who enter the estimate."""
        return tuple(patient for patient in self.patients if patient.included)

    @property
    def has_stays(self) -> bool:
        """Whether `patients` lists stays."""
        return any(patient.person for patient in self.patients)

    @property
    def persons(self) -> int:
        """How many people enter the estimate: fewer than `included` where some have several stays."""
        return len({patient.person or patient.id for patient in self.included})

    def changes(self) -> Iterator[Change]:
        """Everything that was dropped or repaired, in a stay or not."""
        persons = {each.id: each.person for each in self.patients}
        owners: list[PatientSummary | PersonCounts] = [*self.patients, *self.unplaced]
        for each in owners:
            for fate, causes in (("dropped", each.dropped), ("repaired", each.repaired)):
                for cause, values in causes.items():
                    yield Change(each.id, persons.get(each.id) or each.id, fate, cause, values)

    @property
    def usable_steps(self) -> int:
        """The steps that enter the estimate."""
        return sum(patient.usable_steps for patient in self.included)
