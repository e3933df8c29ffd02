"""Finds which patients, stays and values differ between two runs."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from orderlib.cohort.counts import CohortSummary
from orderlib.cohort.events import STAY_MARK
from orderlib.phrases import listed
from orderlib.record.pseudonyms import Pseudonyms

#: A checksum for each person, in the order of their ids. A tag has room for `MOST_PEOPLE` of them.
VALUES_TAG = "mlflow.mdp_order.values"
DIGITS = 5
MOST_PEOPLE = 1600


def checksums(events: pl.DataFrame) -> Counter[str]:
    """A sum over each person's events, whatever their files and their order."""
    row = pl.struct(pl.col("variable", "label").cast(pl.String), "time", "end", "value").hash() % 16**DIGITS
    sums: Counter[str] = Counter()
    for patient, total in events.lazy().group_by("patient").agg(row.sum()).collect().iter_rows():
        sums[str(patient).partition(STAY_MARK)[0]] += total
    return sums


def values_tag(cohort: CohortSummary, sums: Mapping[str, int], pseudonyms: bool) -> dict[str, str]:
    people = sorted({patient.person or patient.id for patient in cohort.patients})
    if len(people) > MOST_PEOPLE:
        return {}
    if pseudonyms:
        names = Pseudonyms.load()
        sums = {names.name("patient", person): total for person, total in sums.items()}
    return {VALUES_TAG: "".join(f"{sums.get(person, 0) % 16**DIGITS:0{DIGITS}x}" for person in people)}


@dataclass(frozen=True)
class Roster:
    """Who was in a run. A cohort that is not cut into stays has one for each person, under the same id."""

    included: dict[str, bool]  #: by stay
    person: dict[str, str]  #: by stay
    values: dict[str, str]  #: each person's checksum, where the run has them

    @classmethod
    def read(cls, result_file: Path, tags: Mapping[str, str]) -> "Roster | None":
        """None if the file does not say."""
        try:
            stays = json.loads(result_file.read_bytes())["cohort"]["patients"]
            included = {stay["id"]: stay["included"] for stay in stays}
            person = {stay["id"]: stay.get("person") or stay["id"] for stay in stays}
        except (ValueError, LookupError, TypeError):
            return None
        text = tags.get(VALUES_TAG, "")
        sums = (text[start : start + DIGITS] for start in range(0, len(text), DIGITS))
        return cls(included, person, dict(zip(sorted(set(person.values())), sums, strict=False)))


def patient_changes(before: Roster, after: Roster, new_data: bool) -> Iterator[str]:
    """List the changes in patients. Changed values are named only if other changes would hide them."""
    old, new = Counter(before.person.values()), Counter(after.person.values())
    people, stays = old.keys() & new.keys(), before.included.keys() & after.included.keys()
    groups = {
        "patients added": new.keys() - people,
        "patients removed": old.keys() - people,
        "stays added for": {person for person in people if new[person] > old[person]},
        "stays removed for": {person for person in people if new[person] < old[person]},
        "patients now included": {stay for stay in stays if after.included[stay] > before.included[stay]},
        "patients now left out": {stay for stay in stays if after.included[stay] < before.included[stay]},
    }
    if new_data and any(groups.values()):
        groups["values changed for"] = {
            person
            for person in before.values.keys() & after.values.keys()
            if old[person] == new[person] and before.values[person] != after.values[person]
        }
    for change, ids in groups.items():
        if ids:
            yield f"{change}: {listed(sorted(ids))}"
