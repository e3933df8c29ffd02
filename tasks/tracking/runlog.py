"""Defines an MLflow run's contents, in a form that can wait on disk until MLflow takes it."""

import re
from collections.abc import Iterable
from typing import Literal

from pydantic import BaseModel, ConfigDict

Status = Literal["RUNNING", "FINISHED", "FAILED", "KILLED"]


class _Stored(BaseModel):
    model_config = ConfigDict(frozen=True, ser_json_inf_nan="constants")


class Point(_Stored):
    """One value of a metric. MLflow takes letters, digits, spaces and `_-./` in a key."""

    key: str
    value: float
    step: int = 0


class Dataset(_Stored):
    name: str
    digest: str
    path: str


class RunLog(_Stored):
    """A run's contents, without its files. `description` is Markdown."""

    name: str
    description: str = ""
    parameters: dict[str, str] = {}
    tags: dict[str, str] = {}
    metrics: tuple[Point, ...] = ()
    dataset: Dataset | None = None
    children: tuple["RunLog", ...] = ()

    def updated(self, later: "RunLog") -> "RunLog":
        """The later log, with this one's parameters and tags where it has none of its own."""
        merged = {"parameters": self.parameters | later.parameters, "tags": self.tags | later.tags}
        return later.model_copy(update=merged)


class Entry(_Stored):
    """A run in the outbox. Times are in milliseconds, as MLflow has them."""

    format_version: Literal[1] = 1
    experiment: str
    log: RunLog
    started: int
    ended: int | None = None
    status: Status = "RUNNING"
    store: str | None = None  #: a digest of the tracking URI, once the run is open there


def curve(key: str, values: Iterable[float | None]) -> list[Point]:
    """A metric with the steps 1, 2, ..., and no point where a value is missing."""
    return [Point(key=key, value=value, step=k) for k, value in enumerate(values, 1) if value is not None]


def markdown_text(text: str) -> str:
    """Text that Markdown shows as it is, on one line. Not every renderer knows every backslash escape."""
    return re.sub(
        r"[\\`*_\[\]<>#|~&$@]|:(?=\S)|(?<=www)\.", lambda sign: f"&#{ord(sign[0])};", " ".join(text.split())
    )
