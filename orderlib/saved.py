"""Defines the base classes of the models in result.json, and loads that file."""

import json
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from orderlib.errors import InputError
from orderlib.phrases import listed, printable

#: Raised only for a change that older readers would misread. Adding a key is no such change.
FORMAT_VERSION = 1
Model = TypeVar("Model", bound=BaseModel)


class Saved(BaseModel):
    """A part of result.json. Keys that a later version adds are ignored."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Section(Saved):
    """What an analysis adds to the record. The report shows it with the template that is named as its key."""

    def summary(self) -> str:
        """Its text on the terminal and in the description of the MLflow run."""
        raise NotImplementedError

    def metrics(self) -> dict[str, float | tuple[float | None, ...] | None]:
        """Its metrics in MLflow. A tuple is a curve over k, and None is left out."""
        return {}

    def files(self) -> dict[str, bytes]:
        """Its own files among the run's, by name."""
        return {}


def load_result(model: type[Model], place: Path) -> Model:
    """Load a result. `place` is a run's folder, or its result.json."""
    path = place if place.is_file() else place / "result.json"
    try:
        saved = json.loads(path.read_bytes())
    except OSError as error:
        inner = sorted(str(each.parent) for each in place.glob("*/result.json"))
        cure = f"Name one of {listed(inner)}." if inner else "Name the --out folder of a run."
        raise InputError(f"{path} cannot be read: {error.strerror}. {cure}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}. Name the --out folder of a run.") from None
    found = saved.get("format_version") if isinstance(saved, dict) else None
    if isinstance(found, int) and found > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {found}, and this version reads {FORMAT_VERSION}. Upgrade mdp-order."
        )
    try:
        return model.model_validate(saved)
    except ValidationError as error:
        fault = error.errors()[0]
        key = printable(".".join(map(str, fault["loc"]))) or "the whole file"
        raise InputError(
            f"{path} is not a result of mdp-order ({key}: {fault['msg']}). Run the cohort again."
        ) from None
