"""Lists the settings of a run that differ from the defaults."""

from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from orderlib.cohort.settings import VariableSettings
from orderlib.cohort.table_settings import SourceSettings, TableSettings
from orderlib.settings import Settings


def changed_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """By dotted keys, such as `variables.pulse`. A key that this version lacks counts as changed."""
    return dict(_changed(settings, Settings, ""))


def _changed(values: Mapping[str, Any], model: type[BaseModel], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        if value in (None, [], {}) or value == _default(model, key):
            continue
        if key == "tables":
            for number, table in enumerate(value, start=1):
                yield from _changed(table, TableSettings, f"tables[{number}].")
        elif key == "variables":
            for name, entry in value.items():
                yield f"{prefix}variables.{name}", _variable(entry)
        else:
            yield prefix + key, value


def _variable(entry: Mapping[str, Any] | list[Any]) -> Any:
    """In a table, a variable is a list of sources."""
    if isinstance(entry, list):
        return [dict(_changed(source, SourceSettings, "")) for source in entry]
    return dict(_changed(entry, VariableSettings, ""))


def _default(model: type[BaseModel], key: str) -> Any:
    field = model.model_fields.get(key)
    if field is None or field.is_required():
        return None
    return to_jsonable_python(field.get_default(call_default_factory=True))
