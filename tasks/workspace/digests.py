"""Digests of values and of code: the keys under which work is reused."""

import ast
import hashlib
import json
from functools import cache
from importlib.metadata import version
from pathlib import Path

import orderlib
from orderlib.tasks.runtime.failures import Failure

LIBRARY = Path(orderlib.__file__).parent
NUMERICAL_PACKAGES = ("fastexcel", "lightgbm", "numpy", "polars", "scikit-learn", "scipy", "tzdata")


def digest(*parts: object) -> str:
    """A digest of plain values. Anything that JSON lacks counts by its `repr`, which must be stable."""
    return hashlib.sha256(json.dumps(parts, default=repr).encode()).hexdigest()


@cache
def code_digest(*modules: str) -> str:
    """A digest of these library modules, all of the library that they import, and the numerical packages."""
    files = sorted(source_files(modules))
    contents = [(file.relative_to(LIBRARY).as_posix(), file.read_text(encoding="utf-8")) for file in files]
    return digest(contents, _package_versions())


def require_same_code(callers: str, own: str) -> None:
    """Stop a worker with other code, whose numbers would pass for the caller's."""
    if callers != own:
        raise Failure(
            "A Dask worker has another version of mdp-order or of a numerical package, so its numbers could "
            "differ. Install the same versions on every worker, and restart them."
        )


def source_files(modules: tuple[str, ...]) -> set[Path]:
    """The files that can affect what these modules compute.

    Results import the figures only to draw themselves, so no import is followed into them from outside.
    """
    files = {file for module in modules if (file := _file_of(module))}
    if len(files) < len(set(modules)):
        raise ModuleNotFoundError(f"Not all of {modules} are modules of the library")
    waiting = list(files)
    while waiting:
        importer = waiting.pop()
        in_figures = importer.is_relative_to(LIBRARY / "figures")
        for module in _imports(importer):
            file = _file_of(module)
            if file and file not in files and (in_figures or not module.startswith("orderlib.figures")):
                files.add(file)
                waiting.append(file)
    return files


def _file_of(module: str) -> Path | None:
    package, *parts = module.split(".")
    if package != "orderlib" or not parts:
        return None
    path = LIBRARY.joinpath(*parts)
    return next((file for file in (path / "__init__.py", path.with_suffix(".py")) if file.is_file()), None)


@cache
def _imports(file: Path) -> list[str]:
    """Every dotted name that a file imports, at its top or inside a function."""
    package = ["orderlib", *file.relative_to(LIBRARY).parent.parts]
    names = []
    for node in ast.walk(ast.parse(file.read_bytes())):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            start = package[: len(package) - node.level + 1] if node.level else []
            module = ".".join([*start, node.module] if node.module else start)
            names += [module, *(f"{module}.{alias.name}" for alias in node.names)]
    return names


@cache
def _package_versions() -> list[str]:
    return [version(package) for package in NUMERICAL_PACKAGES]
