"""Replaces patient ids and file names with pseudonyms, since device exports are named after people."""

import hmac
import re
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock

from orderlib.cohort.counts import CohortSummary
from orderlib.cohort.files.datafile import files_in_zip, files_under
from orderlib.cohort.sources import Source
from orderlib.cohort.table_settings import TableSettings
from orderlib.errors import InputError
from orderlib.files import whole_file, workspace_root
from orderlib.phrases import listed, printable
from orderlib.private import make_private
from orderlib.settings import Settings

REFUSED = "The cohort was refused. The reason may name a person, so only `mdp-order check` gives it."
#: In a sentence, such an id cannot be told from a count or an article. Nor is it anyone's name.
_SHORT_ID = re.compile(r"\d{1,3}|.")
#: Prefect stores a flow's arguments, so it is given aliases, and the paths stay in this process.
_ALIASED: dict[Path, Path] = {}


@dataclass(frozen=True, repr=False)
class Pseudonyms:
    """Makes pseudonyms with the workspace's secret key, so that guessing names cannot reverse them."""

    secret: bytes

    @classmethod
    def load(cls) -> "Pseudonyms":
        """With the workspace's secret, which is made on first use."""
        file = workspace_root() / "state" / "pseudonyms.secret"
        for folder in (workspace_root(), file.parent):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with FileLock(file.with_suffix(".lock")):
            if not file.exists():
                make_private(file.parent)
                (file.parent / ".gitignore").write_text("*\n")
                with whole_file(file) as partial:
                    partial.write_text(secrets.token_hex(32))
        return cls(file.read_bytes())

    def name(self, kind: str, real: str) -> str:
        code = hmac.digest(self.secret, f"{kind} {real}".encode(errors="backslashreplace"), "sha256")
        return f"{kind}-{code.hex()[:10]}"

    def alias(self, path: Path, kind: str) -> Path:
        """A name for the path that `real_path` turns back."""
        alias = Path(self.name(kind, str(path)))
        _ALIASED[alias] = path
        return alias

    def key(self, cohort: CohortSummary, path: Path) -> dict[str, str]:
        """The pseudonym of each patient, and of each file that the summary names."""
        reasons = {patient.reason or "" for patient in cohort.patients}
        skipped = (f"{file.name} {file.reason}" for file in cohort.skipped_files)
        text = " ".join([*cohort.warnings, *skipped, *reasons])
        ids = sorted({who for each in cohort.patients for who in (each.id, each.person) if who})
        files = {name: self.name("file", name) for name in _names(path) if listed([name]).rstrip("…") in text}
        return files | {who: self.name("patient", who) for who in ids}

    def cohort(self, cohort: CohortSummary, path: Path) -> CohortSummary:
        """Put pseudonyms in the summary, and reorder its patients, whose order would hint at their names."""
        key = self.key(cohort, path)
        spellings = {str(path): self.name("cohort", str(path))} | {
            spelling: pseudonym
            for real, pseudonym in key.items()
            if not _SHORT_ID.fullmatch(real)
            for spelling in (real, printable(real), listed([real]))
        }
        patients = [
            each.model_copy(
                update={
                    "id": key[each.id],
                    "person": each.person and key[each.person],
                    "reason": each.reason and _put(each.reason, spellings),
                }
            )
            for each in cohort.patients
        ]
        skipped = [
            each.model_copy(
                update={"name": self.name("file", each.name), "reason": _put(each.reason, spellings)}
            )
            for each in cohort.skipped_files
        ]
        unplaced = [each.model_copy(update={"id": self.name("patient", each.id)}) for each in cohort.unplaced]
        changes = {
            "unplaced": tuple(sorted(unplaced, key=lambda person: person.id)),
            "patients": tuple(sorted(patients, key=lambda patient: patient.id)),
            "skipped_files": tuple(skipped),
            "warnings": tuple(_put(warning, spellings) for warning in cohort.warnings),
        }
        return cohort.model_copy(update=changes)

    def settings(self, settings: Settings) -> Settings:
        """The settings as they are recorded: without the patients, files, sheets and rows that they name."""
        changes: dict[str, Any] = {
            "exclude_patients": self._each("patient", settings.exclude_patients),
            "ignore_files": self._each("file", settings.ignore_files),
            "sheet": self._each("sheet", settings.sheet),
            "tables": tuple(
                table.model_copy(
                    update={
                        "file": self._each("file", table.file),
                        "sheet": self._each("sheet", table.sheet),
                        **self._rows(table),
                    }
                )
                for table in settings.tables
            ),
            **self._rows(settings),
        }
        return settings.model_copy(update=changes)

    def _rows(self, settings: Settings | TableSettings) -> dict[str, Any]:
        """Pseudonymise the row filters, which may name patients."""
        return {
            key: {column: self._each("value", values) for column, values in getattr(settings, key).items()}
            for key in ("keep_rows", "drop_rows")
        }

    def _each(self, kind: str, names: Iterable[str]) -> tuple[str, ...]:
        return tuple(self.name(kind, name) for name in names)


def real_path(path: Path) -> Path:
    return _ALIASED.get(path, path)


def recorded_settings(settings: Settings) -> Settings:
    return Pseudonyms.load().settings(settings) if settings.pseudonyms else settings


def recorded_cohort(cohort: CohortSummary, path: Path, settings: Settings) -> CohortSummary:
    return Pseudonyms.load().cohort(cohort, real_path(path)) if settings.pseudonyms else cohort


def privacy_advice(sources: Iterable[Source], settings: Settings) -> list[str]:
    """Recommend `pseudonyms` if the files are of a kind that is often named after people."""
    if settings.pseudonyms or not any(source.kind == "device" for source in sources):
        return []
    return [
        "Device exports are often named after people, and `run` records ids and file names in MLflow and "
        "the report. To keep them out, set pseudonyms = true or add --pseudonyms."
    ]


@contextmanager
def discreet(settings: Settings) -> Iterator[None]:
    """With pseudonyms, only the terminal learns why input was refused."""
    try:
        yield
    except InputError as fault:
        if not settings.pseudonyms:
            raise
        raise InputError(str(fault), safe=REFUSED) from None


def _names(path: Path) -> Iterator[str]:
    for file in files_under(path):
        yield file.name
        if file.suffix == ".zip":
            with suppress(InputError):  # It was skipped or ignored as a whole.
                yield from (member.name for member in files_in_zip(file))


def _put(text: str, pseudonyms: dict[str, str]) -> str:
    found = sorted((real for real in pseudonyms if real in text), key=len, reverse=True)
    if not found:
        return text
    # An id of one word may be part of another word. A file's name may run on into its sheet's.
    pattern = "|".join(rf"\b{real}\b" if real.isalnum() else re.escape(real) for real in found)
    return re.sub(pattern, lambda match: pseudonyms[match[0]], text)
