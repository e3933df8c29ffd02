"""Windows's rules for open files, rights, times and network drives, imitated."""

import errno
import json
import nturl2path
import os
import sys
import time
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest
from flows_support import mlflow_client, write_cohort

from orderlib import files, private
from orderlib.cohort.files import arrivals
from orderlib.flows.cli import main
from orderlib.tasks.tracking.mlflow_internals import Database
from orderlib.tasks.workspace.cache import Cache
from orderlib.tasks.workspace.folder import Workspace, sqlite_url

WINDOWS = SimpleNamespace(platform="win32")
ACCOUNT = "S-1-5-21-11-22-33-1001"


@pytest.fixture
def held(monkeypatch):
    """The files that another program has open, which can then be neither moved, replaced nor deleted."""
    paths = set()

    def refusing(method):
        def call(*arguments, **options):
            if paths.intersection(arguments):
                error = PermissionError(errno.EACCES, "The process cannot access the file")
                error.winerror = 32
                raise error
            return method(*arguments, **options)

        return call

    for name in ("replace", "rename", "unlink"):
        monkeypatch.setattr(Path, name, refusing(getattr(Path, name)))
    monkeypatch.setattr(files, "HELD_SECONDS", 0)
    return paths


@pytest.mark.parametrize("name", ["first", "second", "third"])
def test_one_open_file_leaves_all_as_they_were(held, tmp_path, name):
    names = ["first", "second", "third"]
    files.write_together(tmp_path, dict.fromkeys(names, b"old"))
    held.add(tmp_path / name)
    with pytest.raises(OSError, match=f"open in another program.*{name}"):
        files.write_together(tmp_path, dict.fromkeys(names, b"new"))
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"] * 3


def test_a_virus_scanner_is_waited_for(held, tmp_path, monkeypatch):
    held.add(tmp_path / "note")
    monkeypatch.setattr(files, "HELD_SECONDS", 60)
    monkeypatch.setattr(
        files, "time", SimpleNamespace(monotonic=time.monotonic, sleep=lambda _: held.clear())
    )
    with files.whole_file(tmp_path / "note") as partial:
        partial.write_text("new")
    assert (tmp_path / "note").read_text() == "new"


def test_a_table_that_is_open_in_excel_is_named_before_any_fit(held, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("MDP_ORDER_HOME", str(tmp_path / "home"))
    (table := tmp_path / "steps.csv").touch()
    held.add(table)
    cohort = write_cohort(tmp_path / "cohort")
    assert main(["run", str(cohort), "--steps", "1h", "2h", "--no-servers", "--out", str(tmp_path)]) == 1
    assert f"{table}: It is open in another program" in capsys.readouterr().err
    assert not list(tmp_path.glob("home/cache/*"))


def test_an_entry_that_another_run_is_reading_stays_in_the_cache(held, tmp_path):
    cache = Cache(tmp_path, limit=0)
    cache.put("read", 1)
    held.update(tmp_path.iterdir())
    cache.put("read", 1)
    cache.put("idle", 2)
    cache.trim()
    assert (cache.get("read"), cache.get("idle")) == (1, None)


@pytest.fixture
def system32(tmp_path, monkeypatch):
    """Stand-ins for two of Windows's programs. icacls notes its arguments in `calls`."""
    folder = tmp_path / "Windows" / "System32"
    folder.mkdir(parents=True)
    programs = {
        "whoami": f"""print('"ward\\\\\\\\ann","{ACCOUNT}"\\r')""",
        "icacls": f"print(json.dumps(sys.argv[1:]), file=open({str(folder / 'calls')!r}, 'a'))",
    }
    for name, code in programs.items():
        (folder / f"{name}.exe").write_text(f"#!{sys.executable} -S\nimport json, sys\n{code}\n")
        (folder / f"{name}.exe").chmod(0o700)
    monkeypatch.setenv("SYSTEMROOT", str(folder.parent))
    monkeypatch.setenv("MDP_ORDER_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(private, "sys", WINDOWS)
    return folder


@pytest.mark.posix("scripts that stand in for programs")
def test_the_workspace_inherits_no_rights_and_admits_its_owner(system32):
    root = Workspace.open().root
    Workspace.open()
    calls = [json.loads(line) for line in (system32 / "calls").read_text().splitlines()]
    assert sorted(call[0] for call in calls) == sorted(map(str, [root, *filter(Path.is_dir, root.iterdir())]))
    grants = [f"*{account}:(OI)(CI)F" for account in (ACCOUNT, "S-1-5-18", "S-1-5-32-544")]
    assert all(call[1:] == ["/inheritance:r", "/grant:r", *grants] for call in calls)


@pytest.mark.posix("scripts that stand in for programs")
def test_a_drive_without_rights_gets_a_warning(system32):
    (system32 / "icacls.exe").write_text("#!/bin/sh\nexit 1\n")
    with pytest.warns(UserWarning, match="could not be made private"):
        assert Workspace.open().cache.is_dir()


@pytest.mark.parametrize("written_ago", [0, 86400])
def test_a_growing_file_is_waited_for_however_long_ago_it_was_created(tmp_path, monkeypatch, written_ago):
    sizes, now = iter(range(100)), time.time_ns()
    created, modified = now - 86400 * 10**9, now - written_ago * 10**9
    monkeypatch.setattr(
        arrivals, "snapshot", lambda _: [arrivals.FileState("a", next(sizes), modified, created)]
    )
    monkeypatch.setattr(arrivals, "sys", WINDOWS)
    monkeypatch.setattr(time, "sleep", lambda _: None)
    assert arrivals.reason_to_wait(tmp_path, 20) == "its files are still changing"


@pytest.mark.parametrize("folder", [r"\\files\ward 7\ann #1\artifacts", r"C:\Users\Zoë\50% done\artifacts"])
def test_mlflow_takes_a_windows_folder_and_leads_back_to_it(workspace, folder):
    client, uri = mlflow_client(workspace), files.file_uri(PureWindowsPath(folder))
    run = client.create_run(client.create_experiment("elsewhere", uri)).info
    assert nturl2path.url2pathname(urlsplit(run.artifact_uri).path) == rf"{folder}\{run.run_id}\artifacts"
    assert list(Database(sqlite_url(workspace.mlflow_database)).placed_under(uri, "runs")) == [run.run_id]


def test_a_local_folder_keeps_the_address_that_stores_hold():
    assert files.file_uri(Path(os.curdir).resolve()) == Path.cwd().resolve().as_uri()
