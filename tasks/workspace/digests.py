"""Digests of values and of code: the keys under which work is reused."""

import hashlib
import json
from functools import cache
from importlib.metadata import version
from pathlib import Path

import orderlib
from orderlib.tasks.runtime.failures import Failure

LIBRARY = Path(orderlib.__file__).parent
#: The packages that take a panel to its order and its shares.
ESTIMATOR = ("orderlib.panel", "orderlib.regression", "orderlib.shares", "orderlib.estimate")
#: Code, and the descriptions of devices, which decide what is read as code does.
SOURCE_FILES = ("*.py", "*.toml")
#: The installed packages that decide what is read or computed. The others only draw and lay out results.
DECIDING_PACKAGES = (
    "fastexcel",
    "lightgbm",
    "numpy",
    "pandas",
    "polars",
    "pyarrow",
    "pydantic",
    "pydantic-core",
    "pyreadstat",
    "rdata",
    "scikit-learn",
    "scipy",
    "threadpoolctl",
    "tzdata",
)


def digest(*parts: object) -> str:
    """A digest of plain values. Anything that JSON lacks counts by its `repr`, which must be stable."""
    return hashlib.sha256(json.dumps(parts, default=repr).encode()).hexdigest()


@cache
def code_digest(*names: str) -> str:
    """A digest of the named packages, the library's top-level modules and the deciding packages' versions.

    A dotted name stands for the whole package under `orderlib` in which it lies. Imports are not followed,
    so name every package that the work depends on.
    """
    files = set(LIBRARY.glob("*.py"))
    for name in names:
        root, *parts = name.split(".")
        path = LIBRARY.joinpath(*parts)
        if root != "orderlib" or not parts or not (path.is_dir() or path.with_suffix(".py").is_file()):
            raise ModuleNotFoundError(f"{name} is not a package or a module of the library")
        files.update(file for kind in SOURCE_FILES for file in (LIBRARY / parts[0]).rglob(kind))
    # Neither an editor's stray files nor the line ends of a checkout on Windows change what the code does.
    sources = sorted(
        (
            file.relative_to(LIBRARY).parts,
            hashlib.sha256(file.read_bytes().replace(b"\r\n", b"\n")).hexdigest(),
        )
        for file in files
        if file.stem.isidentifier()
    )
    return digest(sources, [version(package) for package in DECIDING_PACKAGES])


def require_same_code(callers: str, own: str) -> None:
    """Stop a worker whose code differs from the caller's, since its numbers could differ too."""
    if callers != own:
        raise Failure(
            "A Dask worker has another version of mdp-order or of a numerical package, so its numbers could "
            "differ. Install the same versions on every worker, and restart them."
        )
