"""Every pinned package has a wheel for each system, so that nobody needs a compiler."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SYSTEMS = ["x86_64-pc-windows-msvc", "aarch64-apple-darwin", "x86_64-apple-darwin"]

# With nothing in uv's cache, these take two minutes.
pytestmark = [pytest.mark.slow, pytest.mark.promise]


def resolve(*arguments, wanted=""):
    """Ask the index that the environment configures. Nothing is installed."""
    command = [sys.executable, "-m", "uv", "pip", "compile", "--quiet", "--only-binary", ":all:", *arguments]
    return subprocess.run(command, cwd=ROOT, input=wanted, capture_output=True, encoding="utf-8", timeout=600)


@pytest.fixture(scope="module")
def install():
    if resolve("-", "--no-cache", wanted="tzdata").returncode:
        pytest.skip("no package index answers")
    project = [
        "pyproject.toml",
        "-",
        "--extra=dev",
        "--extra=postgres",
        "--extra=s3",
        "-c",
        "constraints.txt",
    ]
    return lambda system, python: resolve(
        *project, "--python-platform", system, "--python-version", python, wanted="uv\nsetuptools"
    )


@pytest.mark.parametrize("python", ["3.11", "3.12", "3.13", "3.14"])
@pytest.mark.parametrize("system", SYSTEMS)
def test_the_pins_have_wheels(install, system, python):
    done = install(system, python)
    assert done.returncode == 0, done.stderr
    assert all(f"\n{name}==" in done.stdout for name in ("lightgbm", "rdata", "xarray"))


def test_windows_on_arm_still_needs_the_x64_python(install):
    """Once this fails, start.py and the manual can drop that rule."""
    assert "no usable wheels" in install("aarch64-pc-windows-msvc", "3.13").stderr
