"""The ways to install. The slow tests need a package index."""

import json
import os
import shutil
import subprocess
import sys
import tarfile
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


def run(*command, cwd, code=0):
    variables = {**os.environ, "UV_COMPILE_BYTECODE": "0"}
    done = subprocess.run(command, cwd=cwd, env=variables, capture_output=True, text=True)
    assert done.returncode == code, done.stdout + done.stderr
    return done


def uv(*arguments, cwd):
    return run(sys.executable, "-m", "uv", *arguments, cwd=cwd).stdout


def unpinned(environment, source):
    """The packages of an environment whose versions are not the tested ones."""
    pins = {line.split(" ;")[0] for line in (source / "constraints.txt").read_text().splitlines()}
    found = json.loads(uv("pip", "list", "--format=json", "--python", environment, cwd=source))
    return {package["name"] for package in found if "{name}=={version}".format(**package) not in pins}


@pytest.fixture
def source(tmp_path):
    """A copy of the checkout, without what was built or stored in it."""
    ignored = shutil.ignore_patterns(".*", "data_raw", "build", "dist", "*.egg-info", "__pycache__")
    return shutil.copytree(ROOT, tmp_path / "source", ignore=ignored)


def wheel(source):
    """Built through the source archive, so that a file which either lacks is missed."""
    uv("build", "--build-constraint", "constraints.txt", cwd=source)
    with tarfile.open(next(source.glob("dist/*.tar.gz"))) as archive:
        assert {"CITATION.cff", "constraints.txt"} <= {Path(name).name for name in archive.getnames()}
    return next(source.glob("dist/*.whl"))


def git_url(source):
    author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for arguments in (["init"], ["add", "."], [*author, "commit", "--message", "All files"]):
        run("git", *arguments, cwd=source)
    return f"mdp-order @ git+{source.as_uri()}"


@pytest.mark.slow
@pytest.mark.promise
@pytest.mark.parametrize("package", [wheel, git_url])
def test_a_clean_install_is_whole_and_runs_the_demo(package, source, tmp_path):
    environment, pins = tmp_path / "environment", source / "constraints.txt"
    uv("venv", "--python", sys.executable, environment, cwd=tmp_path)
    uv("pip", "install", "--python", environment, "-c", pins, "-b", pins, package(source), cwd=tmp_path)
    assert unpinned(environment, source) == {"mdp-order"}
    shutil.rmtree(source)

    site = next(environment.glob("**/site-packages"))
    assert [name for name in installed_names("*") if not (site / name).is_file()] == []
    program = environment / ("Scripts" if os.name == "nt" else "bin") / "mdp-order"
    assert "order is 2" in run(program, "demo", "--no-servers", "--out", "x", cwd=tmp_path).stdout
    assert (tmp_path / "x" / "report.html").is_file()


@pytest.mark.slow
def test_start_follows_the_tested_versions(source):
    def start(code=0):
        return run(sys.executable, "start.py", "--version", cwd=source, code=code).stderr

    def pin(version):
        others = [line for line in tested.splitlines() if not line.startswith("tzdata==")]
        (source / "constraints.txt").write_text("\n".join([*others, f"tzdata=={version}"]))

    tested = (source / "constraints.txt").read_text()
    seeded = {"mdp-order", "pip", "setuptools"}
    assert "Installing" in start()
    assert unpinned(source / ".venv", source) <= seeded
    assert "Installing" not in start()

    pin("2025.1")
    assert "Installing" in start()
    assert unpinned(source / ".venv", source) <= seeded

    pin("1999.1")
    assert "If a newer Python cannot install them" in start(code=1)
