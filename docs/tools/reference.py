"""Write the reference pages that come from the code: the commands, the settings and the Python API.

Run it as `.venv/bin/python docs/tools/reference.py`. tests/test_reference.py fails when a page is stale.
"""

import argparse
import inspect
import json
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from pydantic import BaseModel

import orderlib
from orderlib.cohort.settings import CohortSettings
from orderlib.cohort.table_settings import SourceSettings, TableSettings
from orderlib.cohort.variable_settings import VariableSettings
from orderlib.decisions.result import DecisionResult
from orderlib.estimate.settings import EstimatorSettings
from orderlib.flows.cli import build_parser
from orderlib.loaded import LoadedCohort
from orderlib.record.run import RunRecord
from orderlib.settings import Settings
from orderlib.shares.left_out import Shares
from orderlib.simulate import MODELS, simulate
from orderlib.simulate.process import Model

FOLDER = Path(__file__).parents[1] / "reference"
NOTICE = "<!-- docs/tools/reference.py writes this page from the code. Edit the code, and run it again. -->"

#: The API in the page's order, which is also the order in which the examples run. A class's other methods
#: are internal.
API: list[Any] = [
    orderlib.estimate_order,
    orderlib.OrderResult,
    orderlib.OrderResult.summary,
    orderlib.OrderResult.to_frame,
    orderlib.OrderResult.plot,
    orderlib.OrderResult.decide,
    Shares,
    orderlib.select_state,
    orderlib.State,
    orderlib.State.transform,
    orderlib.State.save,
    orderlib.State.load,
    orderlib.read_cohort,
    LoadedCohort,
    orderlib.analyse,
    RunRecord,
    RunRecord.save,
    orderlib.compare_decisions,
    DecisionResult,
    orderlib.export_transitions,
    simulate,
    Model,
    orderlib.InputError,
    orderlib.OrderWarning,
]
_TYPES = {"string": "text", "integer": "whole number", "boolean": "`true` or `false`", "object": "table"}
_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)


def code(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def commands_page() -> Iterator[str]:
    yield "# Commands"
    yield (
        "In a checkout, `python3 start.py` stands for `mdp-order`. Each command takes `--help`, and "
        "`mdp-order --version` prints the version. An option overrides the [setting](settings.md) of the "
        "same name. [Operations](operations.md) lists the exit codes and the environment variables."
    )
    (commands,) = (each for each in build_parser()._actions if isinstance(each, argparse._SubParsersAction))
    for name, parser in commands.choices.items():
        actions = [each for each in parser._actions if each.dest != "help"]
        needed = [_spelling(each) for each in actions if each.required or not each.option_strings]
        yield f"## {name}"
        yield parser.description
        yield f"```text\n{' '.join(['mdp-order', name, *needed, '[options]'])}\n```"
        yield table(("Argument", "Meaning"), ((f"`{_spelling(each)}`", _help(each)) for each in actions))


def _spelling(action: argparse.Action) -> str:
    value = "|".join(action.choices) if action.choices else str(action.metavar)
    values = {0: [], "?": [f"[{value}]"], "+": [value, "..."], None: [value]}[action.nargs]
    return " ".join([*action.option_strings, *values])


def _help(action: argparse.Action) -> str:
    """Options and quoted values become code."""
    return re.sub(r'--[a-z][a-z-]*|"[^"]*"', r"`\g<0>`", str(action.help) % vars(action))


def settings_page() -> Iterator[str]:
    yield "# Settings"
    yield (
        "Settings are written in a TOML file. Name it with `--config FILE`, or save it as `mdp-order.toml` "
        "or `settings.toml` in the cohort's folder. Options on the command line override the file. Plain "
        "keys must stand above `[variables]` and `[[tables]]`. Where a list is expected, one value will do. "
        "A misspelt key is an error, and a setting [without effect](files.md#settings-without-effect) gives "
        "an error or a warning."
    )
    cohort, estimator = list(CohortSettings.model_fields), list(EstimatorSettings.model_fields)
    reading = cohort.index("patient_column")
    groups = {
        "The table": cohort[:reading],
        "Reading files": cohort[reading:],
        "The estimate": estimator,
        "The run and the export": [key for key in Settings.model_fields if key not in cohort + estimator],
    }
    for title, keys in groups.items():
        yield f"## {title}"
        yield _settings_table(Settings, keys)
    yield "## Variables"
    yield (
        "Each entry under `[variables]` adds a variable, or changes the preset's variable of that name. "
        '`carbs = "Meal size"` is short for `carbs = { source = "Meal size" }`.'
    )
    yield _settings_table(VariableSettings, VariableSettings.model_fields)
    yield "## Tables"
    yield (
        "Each `[[tables]]` entry chooses some tables and says [what differs there]"
        "(files.md#tables-that-differ). In `file`, `sheet` and `header`, `*` matches any text."
    )
    own = [key for key, field in TableSettings.model_fields.items() if field.description]
    yield _settings_table(TableSettings, own)
    yield f"Here a variable takes the keys {code(SourceSettings.model_fields)}."
    yield (
        f"An entry may also set {code(key for key in TableSettings.model_fields if key not in own)}. "
        "`keep_rows` and `drop_rows` add to the cohort's settings, and the others replace them. "
        '`""` cancels a setting, as for a wide table among long ones. `encoding` needs an entry that '
        "chooses by `file` alone."
    )


def _settings_table(model: type[BaseModel], keys: Iterable[str]) -> str:
    schema = model.model_json_schema()["properties"]
    rows = []
    for key in keys:
        default = schema[key].get("default")
        shown = "" if default in (None, "", [], {}) else f"`{json.dumps(default)}`"
        rows.append((f"`{key}`", _type(schema[key]), shown, schema[key]["description"]))
    return table(("Setting", "Type", "Default", "Meaning"), rows)


def _type(schema: dict[str, Any], bounded: bool = True) -> str:
    """A JSON schema in TOML's terms."""
    if "anyOf" in schema:
        return " or ".join(_type(each, bounded) for each in schema["anyOf"] if each.get("type") != "null")
    if "enum" in schema or "const" in schema:
        return code(map(json.dumps, schema.get("enum") or [schema["const"]]))
    kind = schema.get("type", "object")
    if kind == "array":
        return f"list ({_type(schema.get('items') or schema['prefixItems'][0], bounded=False)})"
    bounds = [f"{sign} {schema[key]:g}" for key, sign in _BOUNDS.items() if bounded and key in schema]
    return f"{_TYPES.get(kind, kind)} {' and '.join(bounds)}".strip()


def python_page() -> Iterator[str]:
    yield "# Python"
    yield (
        f"The public API is {code(orderlib.__all__)} in `orderlib`, and `simulate` and `MODELS` in "
        "`orderlib.simulate`, with the attributes and methods on this page. Everything else may change. "
        "None of it starts Prefect or MLflow."
    )
    for member in API:
        name = member.__qualname__
        yield f"{'###' if '.' in name else '##'} {name}"
        if not inspect.isclass(member):
            yield f"```py\n{_signature(member)}\n```"
        for title, text in sections(member):
            yield from _section(title, text)
        if member is Model:
            yield f"[The studies](studies.md) describe the models. Their names are {code(MODELS)}."


def sections(member: Any) -> list[tuple[str, str]]:
    """The titles and texts of a docstring in Google's style. The opening has no title."""
    pattern = r"^(Args|Attributes|Returns|Raises|Example):\n"
    parts = ["", *re.split(pattern, inspect.cleandoc(member.__doc__), flags=re.MULTILINE)]
    return [
        (title, textwrap.dedent(text).strip()) for title, text in zip(parts[::2], parts[1::2], strict=True)
    ]


def entries(text: str) -> list[tuple[list[str], str]]:
    """The names and the meaning of each argument or attribute in a section."""
    pairs = (" ".join(entry.split()).split(": ", 1) for entry in re.split(r"\n(?=\S)", text))
    return [(names.split(", "), meaning) for names, meaning in pairs]


def _section(title: str, text: str) -> Iterator[str]:
    if title in ("Args", "Attributes"):
        heading = "Argument" if title == "Args" else "Attribute"
        yield table((heading, "Meaning"), ((code(names), meaning) for names, meaning in entries(text)))
    elif title == "Example":
        yield f"```pycon\n{text}\n```"
    else:
        yield f"**{title}:** {' '.join(text.split())}" if title else text


def _signature(function: Callable[..., Any]) -> str:
    """Without annotations, since the table of arguments says more than `Any` does."""
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return textwrap.fill(f"{function.__qualname__}{inspect.Signature(bare)}", 88, subsequent_indent="    ")


def pages() -> dict[Path, str]:
    written = {"commands": commands_page(), "settings": settings_page(), "python": python_page()}
    return {FOLDER / f"{name}.md": "\n\n".join([*parts, NOTICE]) + "\n" for name, parts in written.items()}


if __name__ == "__main__":
    for path, page in pages().items():
        path.write_text(page, encoding="utf-8", newline="\n")
