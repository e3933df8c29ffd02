import sqlite3
import subprocess
import sys

import pytest

from orderlib.errors import InputError
from orderlib.tasks.workspace.claims import abandoned, claim, discard
from orderlib.tasks.workspace.folder import Workspace


def open_at(root, monkeypatch):
    monkeypatch.setenv("MDP_ORDER_HOME", str(root))
    return Workspace.open()


@pytest.mark.posix("file modes")
def test_an_existing_empty_folder_becomes_private(tmp_path, monkeypatch):
    tmp_path.chmod(0o755)
    workspace = open_at(tmp_path, monkeypatch)
    assert workspace.root.stat().st_mode & 0o777 == 0o700
    assert (workspace.root / ".gitignore").read_text() == "*\n"


@pytest.mark.posix("file modes")
def test_a_folder_with_other_things_keeps_its_mode_and_our_parts_are_private(tmp_path, monkeypatch):
    (tmp_path / "thesis.tex").touch()
    tmp_path.chmod(0o755)
    workspace = open_at(tmp_path, monkeypatch)
    workspace.prepared(
        workspace.mlflow_database, "1", lambda path: sqlite3.connect(path).execute("CREATE TABLE t (c)")
    )
    assert tmp_path.stat().st_mode & 0o777 == 0o755
    assert [path.name for path in tmp_path.iterdir() if path.stat().st_mode & 0o077] == ["thesis.tex"]


def test_a_file_is_no_workspace(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="MDP_ORDER_HOME"):
        open_at(tmp_path / "file", monkeypatch)


def test_a_claim_is_abandoned_when_its_process_dies_and_not_before(tmp_path):
    holder = (
        "import pathlib, sys; from orderlib.tasks.workspace.claims import claim\n"
        "with claim(pathlib.Path(sys.argv[1])) as folder: print(folder.name, flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-P", "-c", holder, tmp_path], text=True, **pipes) as process:
        name = process.stdout.readline().strip()
        with claim(tmp_path) as own:
            assert list(abandoned(tmp_path)) == []
            process.kill()
            process.wait()
            for folder in abandoned(tmp_path):
                assert folder.name == name
                discard(folder)
            discard(own)
    assert list(tmp_path.iterdir()) == []
