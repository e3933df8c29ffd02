"""The swap of a database for its migrated copy. tests/tasks/tracking has MLflow's own migrations."""

import signal
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest
from sqlalchemy import create_engine

from orderlib.tasks.runtime.failures import Failure
from orderlib.tasks.workspace import upgrades
from orderlib.tasks.workspace.folder import Workspace, sqlite_url

FIRST = "CREATE TABLE runs (name); CREATE TABLE alembic_version AS SELECT 'a' AS version_num;"
SECOND = "ALTER TABLE runs ADD COLUMN size; UPDATE alembic_version SET version_num = 'b';"
JOURNALS = pytest.mark.parametrize("journal", ["DELETE", "WAL"])


def script(text):
    def migrate(path):
        with closing(sqlite3.connect(path)) as connection:
            connection.executescript(text)

    return migrate


def rows(database):
    with closing(sqlite3.connect(database)) as connection:
        assert connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        return connection.execute("SELECT * FROM runs").fetchall()


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("MDP_ORDER_HOME", str(tmp_path))
    return Workspace.open()


@pytest.fixture
def database(home, request):
    """At version 1, with one run."""
    journal = request.getfixturevalue("journal") if "journal" in request.fixturenames else "DELETE"
    home.prepared(home.mlflow_database, "1", script(f"PRAGMA journal_mode = {journal}; {FIRST}"))
    script("INSERT INTO runs VALUES ('ward')")(home.mlflow_database)
    return home.mlflow_database


def python(code, *arguments):
    return subprocess.run([sys.executable, "-P", "-c", code, *arguments], capture_output=True, text=True)


@JOURNALS
def test_a_database_is_migrated_once_and_keeps_its_runs_and_journal(home, database, journal):
    home.prepared(database, "1", pytest.fail)
    home.prepared(database, "2", script(SECOND))
    home.prepared(database, "2", pytest.fail)
    assert rows(database) == [("ward", None)]
    with closing(sqlite3.connect(database)) as connection:
        assert connection.execute("PRAGMA journal_mode").fetchone() == (journal.lower(),)
    assert sys.platform == "win32" or database.stat().st_mode & 0o777 == 0o600
    assert not list(home.state.glob("*.copy-*"))


@pytest.mark.parametrize("fault", [SECOND + "nonsense", "DELETE FROM runs"])
def test_a_migration_that_goes_wrong_changes_nothing(home, database, fault):
    before = database.read_bytes()
    with pytest.raises(Failure, match=r"mlflow\.db could not be prepared for mlflow 2 .* is unchanged"):
        home.prepared(database, "2", script(fault))
    assert database.read_bytes() == before
    home.prepared(database, "1", pytest.fail)


def test_an_older_library_is_told_which_version_it_needs(home, database):
    home.prepared(database, "1.10.0", script(SECOND))
    with pytest.raises(Failure, match=r"later mlflow than the installed 1\.9\.0.*'mlflow>=1\.10\.0'"):
        home.prepared(database, "1.9.0", script(SECOND))
    home.prepared(database, "1.10.0", pytest.fail)


def test_a_backup_that_was_put_back_is_upgraded(home, database):
    backup = database.read_bytes()
    home.prepared(database, "2", script(SECOND))
    database.write_bytes(backup)
    home.prepared(database, "2", script(SECOND))
    assert rows(database) == [("ward", None)]


def test_the_notes_of_the_release_keep_their_meaning(home, database):
    note = home.state / "mlflow.db.version"
    note.write_text("1")
    home.prepared(database, "1", pytest.fail)
    note.write_text("unfinished")
    home.prepared(database, "2", script(SECOND))
    assert rows(database) == [("ward", None)]
    for cut_short in (script("DELETE FROM runs"), lambda path: path.write_text("half" * 100)):
        cut_short(database)
        note.write_text("unfinished")
        home.prepared(database, "1", script(FIRST))
        assert rows(database) == []


def test_a_program_that_has_the_file_open_waits_and_then_sees_the_new_database(home, database):
    with closing(sqlite3.connect(database, timeout=0, isolation_level=None)) as other:
        other.execute("INSERT INTO runs VALUES ('before')")

        def migrate(path):
            with pytest.raises(sqlite3.OperationalError, match="locked"):
                other.execute("INSERT INTO runs VALUES ('would be lost')")
            script(SECOND)(path)

        home.prepared(database, "2", migrate)
        other.execute("INSERT INTO runs (name, size) VALUES ('after', 1)")
    assert rows(database) == [("ward", None), ("before", None), ("after", 1)]


@pytest.mark.parametrize("journal", ["WAL"])
def test_a_running_server_with_a_write_ahead_log_must_be_stopped_first(home, database, journal, monkeypatch):
    monkeypatch.setattr(upgrades, "WAIT_SECONDS", 0)
    with closing(sqlite3.connect(database)) as server:
        server.execute("SELECT * FROM runs").fetchall()
        home.prepared(database, "1", pytest.fail)
        with pytest.raises(Failure, match="another program is using it"):
            home.prepared(database, "2", script(SECOND))


@JOURNALS
def test_the_log_of_a_killed_writer_is_taken_into_account(home, database, journal):
    writer = """
import os, sqlite3, sys
connection = sqlite3.connect(sys.argv[1], isolation_level=None)
connection.executescript('''
    INSERT INTO runs VALUES ('committed'); PRAGMA cache_size = 1;
    BEGIN; DELETE FROM runs; INSERT INTO runs VALUES (zeroblob(1000000));''')
os.kill(os.getpid(), 9)
"""
    python(writer, database)
    assert database.with_name("mlflow.db-wal" if journal == "WAL" else "mlflow.db-journal").exists()
    home.prepared(database, "2", script(SECOND))
    assert rows(database) == [("ward", None), ("committed", None)]


@JOURNALS
@pytest.mark.parametrize("fault", ["kill", "no room"])
@pytest.mark.posix("a limit on the size of files")
def test_a_fault_halfway_through_the_last_write_leaves_the_old_database(home, database, journal, fault):
    """A limit on the size of files stops the write. Its signal kills, unless it is ignored."""
    upgrader = f"""
import resource, signal, sqlite3
from orderlib.tasks.workspace.folder import Workspace
def migrate(path):
    sqlite3.connect(path).executescript({SECOND + "UPDATE runs SET size = zeroblob(9000000);"!r})
    signal.signal(signal.SIGXFSZ, signal.{"SIG_DFL" if fault == "kill" else "SIG_IGN"})
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000000, 3000000))
home = Workspace.open()
home.prepared(home.mlflow_database, "2", migrate)
"""
    ended = python(upgrader)
    assert ended.returncode == -signal.SIGXFSZ if fault == "kill" else "is unchanged" in ended.stderr
    assert rows(database) == [("ward",)]
    home.prepared(database, "2", script(SECOND))
    assert rows(database) == [("ward", None)]
    assert not list(home.state.glob("*.copy-*"))


def test_the_child_of_a_killed_migration_cannot_reach_the_next_one(home, database):
    orphans = []

    def interrupted(path):
        orphans.append(path)
        raise KeyboardInterrupt

    def migrate(path):
        orphans[0].parent.mkdir()
        orphans[0].write_text("written late")
        script(SECOND)(path)

    with pytest.raises(KeyboardInterrupt):
        home.prepared(database, "2", interrupted)
    home.prepared(database, "2", migrate)
    assert rows(database) == [("ward", None)]


@pytest.mark.parametrize(
    "name",
    [
        "trial #2",
        "a%20b",
        *(
            pytest.param(name, marks=pytest.mark.posix("? and : in file names"))
            for name in ("a?b", "a+b@c:ü")
        ),
    ],
)
def test_a_url_opens_the_file_that_it_was_made_from(tmp_path, name):
    (tmp_path / name).mkdir()
    engine = create_engine(sqlite_url(tmp_path / name / "mlflow.db"))
    engine.connect().close()
    engine.dispose()
    assert sorted(tmp_path.rglob("*")) == [tmp_path / name, tmp_path / name / "mlflow.db"]
