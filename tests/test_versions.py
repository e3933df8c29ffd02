"""pyproject.toml declares what the source imports, and constraints.txt pins all that it declares."""

import ast
import re
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

from orderlib.tasks.workspace.digests import DECIDING_PACKAGES

ROOT = Path(__file__).parent.parent
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
PROJECT = PYPROJECT["project"]
LINES = (ROOT / "constraints.txt").read_text(encoding="utf-8").splitlines()
# Not imported: zoneinfo reads tzdata where the system has no zone rules, and the other needs a bound.
INDIRECT = {"cryptography", "tzdata"}
# These draw and lay out a result, and cannot change it.
HARMLESS = {"filelock", "jinja2", "markupsafe", "matplotlib"}
PLATFORMS = {"linux": "Linux", "darwin": "Darwin", "win32": "Windows"}


def declared():
    extras = [text for extra in PROJECT["optional-dependencies"].values() for text in extra]
    texts = [*PYPROJECT["build-system"]["requires"], *PROJECT["dependencies"], *extras]
    return [Requirement(text) for text in texts]


def pinned(environment=None):
    """The version of each package in an environment, which is this one unless given."""
    pins = [Requirement(line) for line in LINES if not line.startswith("#")]
    pins = [pin for pin in pins if not pin.marker or pin.marker.evaluate(environment)]
    return {pin.name: next(iter(pin.specifier)).version for pin in pins}


def imported(folders=("orderlib", "flows", "tasks")):
    """The top-level names that the source imports, without its own and the standard library's."""
    names = set()
    for file in (file for folder in folders for file in (ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                names.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                names.add(node.module)
    return {name.split(".")[0] for name in names} - {"orderlib", *sys.stdlib_module_names}


def test_pins_name_no_host_and_no_path():
    pin = re.compile(r"[a-z0-9-]+==[a-z0-9.]+( ; [\w .'<>=!()*]+)?")
    assert LINES[0].startswith("#") and "//" not in LINES[0]
    assert [line for line in LINES[1:] if not pin.fullmatch(line)] == []


@pytest.mark.parametrize("platform", PLATFORMS)
@pytest.mark.parametrize("python", ["3.11", "3.12", "3.13", "3.14"])
def test_pins_satisfy_the_bounds(python, platform):
    environment = {"python_version": python, "python_full_version": f"{python}.0"}
    environment |= {"sys_platform": platform, "platform_system": PLATFORMS[platform]}
    versions = pinned(environment)
    for wanted in [*declared(), Requirement("uv")]:
        if not wanted.marker or wanted.marker.evaluate(environment):
            version = versions.get(canonicalize_name(wanted.name))
            assert version and version in wanted.specifier, f"{wanted} has the pin {version}. Run .ci/pin"


def test_pins_cover_the_dependencies_of_dependencies():
    versions = pinned()
    waiting, seen = declared(), set()
    while waiting:
        wanted = waiting.pop()
        name = canonicalize_name(wanted.name)
        assert name in versions, f"{name} has no pin. Run .ci/pin"
        installed = next(metadata.distributions(name=name), None)
        # Another version may have other dependencies.
        if not installed or installed.version != versions[name] or (name, *wanted.extras) in seen:
            continue
        seen.add((name, *wanted.extras))
        for inner in map(Requirement, installed.requires or ()):
            if not inner.marker or any(inner.marker.evaluate({"extra": e}) for e in ("", *wanted.extras)):
                waiting.append(inner)


def test_every_requirement_has_a_lower_bound():
    """.ci/lowest tests the version after `>=`."""
    assert [str(wanted) for wanted in declared() if ">=" not in str(wanted.specifier)] == []


def test_the_dependencies_are_what_the_source_imports():
    providers = metadata.packages_distributions()
    sources = {name: set(map(canonicalize_name, providers.get(name, [name]))) for name in imported()}
    required = {canonicalize_name(Requirement(text).name) for text in PROJECT["dependencies"]}
    extras = PROJECT["optional-dependencies"]
    optional = {canonicalize_name(Requirement(text).name) for text in extras["postgres"] + extras["s3"]}
    assert [name for name, found in sources.items() if not found & (required | optional)] == []
    assert required.difference(*sources.values()) <= INDIRECT


def test_the_caches_key_covers_every_package_that_the_library_imports():
    providers = metadata.packages_distributions()
    used = {
        canonicalize_name(each) for name in imported(["orderlib"]) for each in providers.get(name, [name])
    }
    assert used - HARMLESS - set(DECIDING_PACKAGES) == set(), "Add each to DECIDING_PACKAGES or to HARMLESS"


@pytest.mark.parametrize("name", ["mlflow", "prefect", "prefect-dask"])
def test_a_package_whose_internals_we_use_is_bound_to_the_tested_minor_version(name):
    tested = Version(pinned()[name])
    bounds = {
        each.operator: Version(each.version) for w in declared() if w.name == name for each in w.specifier
    }
    assert bounds[">="].release[:2] == (tested.major, tested.minor)
    assert bounds["<"] == Version(f"{tested.major}.{tested.minor + 1}")


def test_the_citation_has_the_version_of_the_project():
    assert f"\nversion: {PROJECT['version']}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
