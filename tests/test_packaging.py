import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SOURCES = {"orderlib": "orderlib", "flows": "orderlib/flows", "tasks": "orderlib/tasks"}


def installed_names(pattern):
    return {
        f"{installed}/{file.relative_to(ROOT / folder).as_posix()}"
        for folder, installed in SOURCES.items()
        for file in (ROOT / folder).rglob(pattern)
        if file.is_file() and "__pycache__" not in file.parts
    }


def test_every_folder_of_modules_is_a_package():
    """The build leaves out a folder that has no __init__.py."""
    modules = installed_names("*.py")
    assert {f"{name.rsplit('/', 1)[0]}/__init__.py" for name in modules} <= modules


@pytest.mark.slow
def test_the_wheel_holds_every_file(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "data_raw", "build", "*.egg-info"))
    subprocess.run(
        [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", tmp_path, source], check=True
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert installed_names("*") <= set(wheel.namelist())
