"""Creating and upgrading a SQLite database, so that a kill at any moment leaves the old one or the new one.

MLflow's and Prefect's migrations are not atomic, so they run on a copy. The copy then replaces the contents
of the database in one SQLite transaction. Renaming it would not do: a server that has the old file open
would go on using that, and could take the new file's journal for its own.
"""

import shutil
import sqlite3
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from orderlib.files import whole_file
from orderlib.tasks.runtime.failures import FULL_DISK_ADVICE, Failure, is_full_disk

#: The note of version 0.1.0 on a database whose creation was cut short.
UNFINISHED = "unfinished"
#: Where MLflow and Prefect keep their runs.
RUN_TABLES = ("runs", "flow_run")
WAIT_SECONDS = 30


def prepare(database: Path, version: str, migrate: Callable[[Path], object], state: Path) -> None:
    """Bring `database` to the schema of a library's `version`. The lock, note and copy lie in `state`.

    The note holds the schema's revision too, so a backup that was put in the database's place is upgraded.
    """
    note = state / f"{database.name}.version"
    with FileLock(state / f"{database.name}.lock"):
        noted = note.read_text(encoding="utf-8", errors="replace") if note.exists() else ""
        try:
            if not database.exists() or (noted == UNFINISHED and not _holds_runs(database)):
                for suffix in ("-wal", "-shm", "-journal", ""):
                    database.with_name(database.name + suffix).unlink(missing_ok=True)
                database.touch(mode=0o600)
            if database.stat().st_size and noted in (version, _stamp(database, version)):
                return
            with _scratch(state, database.name) as copy:
                _upgrade(database, copy, migrate)
            with whole_file(note) as partial:
                partial.write_text(_stamp(database, version), encoding="utf-8")
        except Exception as error:
            raise Failure(_explain(error, database, version, noted), original=error) from error


def _upgrade(database: Path, copy: Path, migrate: Callable[[Path], object]) -> None:
    with closing(_connect(database)) as original:
        # The lock is kept until the connection closes, so nobody writes what the copy would lack.
        original.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT;")
        with closing(_connect(copy)) as fresh:
            original.backup(fresh)
        migrate(copy)
        with closing(_connect(copy)) as migrated:
            if migrated.execute("PRAGMA quick_check").fetchall() != [("ok",)]:
                raise Failure("SQLite found the upgraded copy damaged")
            if not _tables(migrated) or (_has_runs(original) and not _has_runs(migrated)):
                raise Failure("the upgraded copy was empty")
            original.execute("PRAGMA synchronous = FULL")
            migrated.backup(original)


@contextmanager
def _scratch(state: Path, name: str) -> Iterator[Path]:
    """An empty file in a new folder, since the child of a killed command may still write to its own."""
    for stale in state.glob(f"{name}.copy-*"):
        shutil.rmtree(stale, ignore_errors=True)
    with tempfile.TemporaryDirectory(prefix=f"{name}.copy-", dir=state, ignore_cleanup_errors=True) as folder:
        copy = Path(folder, name)
        copy.touch(mode=0o600)
        yield copy


def _connect(database: Path) -> sqlite3.Connection:
    return sqlite3.connect(database, timeout=WAIT_SECONDS, isolation_level=None)


def _tables(connection: sqlite3.Connection) -> set[str]:
    return {name for (name,) in connection.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}


def _has_runs(connection: sqlite3.Connection) -> bool:
    tables = _tables(connection).intersection(RUN_TABLES)
    return any(connection.execute(f"SELECT 1 FROM {table} LIMIT 1").fetchall() for table in tables)


def _holds_runs(database: Path) -> bool:
    """A file that cannot be read may hold runs, unless it is no database at all."""
    with closing(_connect(database)) as connection:
        try:
            return _has_runs(connection)
        except sqlite3.DatabaseError as error:
            return error.sqlite_errorcode != sqlite3.SQLITE_NOTADB


def _stamp(database: Path, version: str) -> str:
    with closing(_connect(database)) as connection:
        if "alembic_version" not in _tables(connection):
            return version
        revisions = connection.execute("SELECT version_num FROM alembic_version ORDER BY 1").fetchall()
    return " ".join([version, *(revision for (revision,) in revisions)])


def _is_later(noted: str, version: str) -> bool:
    with suppress(ValueError):
        return [int(part) for part in noted.split(".")[:3]] > [int(part) for part in version.split(".")[:3]]
    return False


def _explain(error: Exception, database: Path, version: str, noted: str) -> str:
    library, last = database.stem, noted.partition(" ")[0]
    if is_full_disk(error):
        return f"The disk is full, and upgrading {database} needs room for two copies. {FULL_DISK_ADVICE}"
    if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
        return (
            f"{database} must be upgraded for {library} {version}, but another program is using it. "
            "Stop `mdp-order ui` and `mdp-order schedule`, then run the command again."
        )
    if _is_later(last, version) or "Can't locate revision" in str(error):
        needed = f"{library}>={last}" if _is_later(last, version) else library
        return (
            f"{database} was written by a later {library} than the installed {version}, and is unchanged. "
            f"Upgrade mdp-order, which bounds that version, and run `pip install --upgrade '{needed}'`. "
            "Or set MDP_ORDER_HOME to another folder."
        )
    cause = str(error).partition("\n")[0].rstrip(".") or type(error).__name__
    return (
        f"{database} could not be prepared for {library} {version} ({cause}), and is unchanged. "
        "Go back to the version that wrote it, or move the file away to start afresh."
    )
