"""Decides where runs keep their files, and checks that the team and its server can reach them."""

import os
import stat
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

from mlflow.artifacts import list_artifacts
from mlflow.entities import RunInfo

from orderlib.files import file_uri
from orderlib.tasks.runtime.redaction import without_password
from orderlib.tasks.tracking.faults import SetUpFault, cause_of, missing_package
from orderlib.tasks.tracking.links import team_ui
from orderlib.tasks.tracking.mlflow_internals import Database, copy_artifacts, served_files
from orderlib.tasks.workspace.folder import Workspace, read_text, write_text

ROOT = "MLFLOW_DEFAULT_ARTIFACT_ROOT"
NAME_A_ROOT = f"Set {ROOT} to a folder or an s3:// address that the whole team can write to"
#: Files at such an address go through the tracking server. Anywhere else, the client puts them there itself.
THROUGH_SERVER = ("mlflow-artifacts", "http", "https", "dbfs")


def named_root() -> str | None:
    """The URI of the team's place for artifacts, if the environment names one."""
    root = os.environ.get(ROOT)
    if not root:
        return None
    if "://" in root:
        if urlsplit(root).password:
            raise SetUpFault(f"{ROOT} holds a password, which every run would store. Leave it out.")
        return root.rstrip("/")
    return file_uri(Path(root).expanduser().absolute())


def new_location(workspace: Workspace, database: Database) -> str:
    """The place for a new experiment's artifacts in a database that the user named."""
    if root := named_root():
        _check_root(root)
        return root
    own = workspace.artifacts_uri
    # Version 0.1.0 knew no other place, and whoever has worked that way may go on.
    if database.is_server and not database.placed_under(own, "experiments"):
        raise SetUpFault(
            f"MLFLOW_TRACKING_URI names a database, which holds no files such as the report. {NAME_A_ROOT}."
        )
    return own


def check_location(experiment: str, location: str, database: Database | None) -> None:
    """Raise unless this user can put a run's files where the experiment keeps them."""
    folder = _folder(location)
    if database is None and urlsplit(location).scheme in THROUGH_SERVER:
        return
    if folder and team_ui():
        return  # `check_served` needs a run to ask about.
    # With a database on another machine, a path that is missing here is probably a colleague's.
    fault = _fault(location, create=not (database and database.is_server))
    if fault is None:
        return
    cure = "Mount it or ask for access"
    if database and folder and folder.name == "artifacts":
        cure = f"If that is a colleague's workspace, one run of theirs with {ROOT} set moves the files there"
    raise SetUpFault(
        f"The experiment {experiment} keeps its files in {folder or without_password(location)}, which you "
        f"cannot use ({fault}). {cure}. Or name another experiment in MLFLOW_EXPERIMENT_NAME."
    )


def check_served(server: str, run: RunInfo) -> None:
    """Raise unless the server sees a file that is put in the run's folder, if the run has one.

    A plain path means the server's disk to the server, and this machine's to its client.
    """
    folder = _folder(run.artifact_uri)
    if folder is None:
        return
    new = [each for each in (folder, *folder.parents) if not os.path.lexists(each)]
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            probe = Path(stack.enter_context(tempfile.NamedTemporaryFile(dir=folder)).name)
            share(run.artifact_uri)
        except OSError as error:
            fault = cause_of(error)
        else:
            if probe.name in served_files(server, run.run_id):
                return
            fault = "the server does not see what this machine writes there"
    for each in new:
        with suppress(OSError):
            each.rmdir()
    raise SetUpFault(
        f"The server keeps this experiment's files in {folder.parent.parent}, which you cannot use "
        f"({fault}). Mount that folder at the same path. Or have the server run with --serve-artifacts and "
        "no --default-artifact-root, and name a new experiment in MLFLOW_EXPERIMENT_NAME."
    )


def move_out(workspace: Workspace, database: Database, root: str) -> None:
    """Copy a database's artifacts from the workspace to the team's root, then point its runs there."""
    _check_root(root)
    own = workspace.artifacts_uri
    for run_id in database.placed_under(own, "runs"):
        if (workspace.artifacts / run_id / "artifacts").is_dir():
            target = f"{root}/{run_id}/artifacts"
            copy_artifacts(workspace.artifacts / run_id / "artifacts", target)
            share(target)
    database.relocate(own, root)


def share(run_artifacts: str) -> None:
    """Let whoever may read the root read a run's files, whatever this user's umask and group."""
    folder = _folder(run_artifacts)
    if folder is None or os.name == "nt":
        return
    root = folder.parent.parent.stat()
    mode = stat.S_IMODE(root.st_mode) & (stat.S_ISGID | 0o075) | 0o700
    for path in (*folder.rglob("*"), folder, folder.parent):
        if path.is_symlink():
            continue
        with suppress(OSError):  # Some network drives have neither groups nor modes.
            os.chown(path, -1, root.st_gid)
        # The rights of the root's group are not for some other group.
        allowed = mode if path.stat().st_gid == root.st_gid else mode & ~0o070 | (mode & 0o007) << 3
        with suppress(OSError):
            path.chmod(allowed if path.is_dir() else allowed & 0o644)


def follow_move(workspace: Workspace, database: Database) -> None:
    """Point a moved or copied workspace's own store at its own artifacts."""
    note = workspace.state / "artifacts.uri"
    old, new = read_text(note), workspace.artifacts_uri
    if old != new:
        if old:
            database.relocate(old, new)
        write_text(note, new)


def _check_root(root: str) -> None:
    folder = _folder(root)
    missing = folder and not os.path.isdir(folder)  # noqa: PTH112  (Path.is_dir raises where it may not look)
    if fault := "no such folder is within reach" if missing else _fault(root, create=False):
        raise SetUpFault(f"{ROOT} names {folder or root}, which you cannot use ({fault}). {NAME_A_ROOT}.")


def _fault(location: str, create: bool) -> str | None:
    try:
        if folder := _folder(location):
            folder.mkdir(parents=create, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        else:
            list_artifacts(f"{location.rstrip('/')}/no-such-run")
    except ImportError as error:
        raise missing_package(without_password(location), error) from None
    except Exception as error:
        return cause_of(error)
    return None


def _folder(location: str) -> Path | None:
    """The folder that a location names, if it is in this machine's file system."""
    parts = urlsplit(location)
    if parts.scheme == "file":
        server = f"//{parts.netloc}" if os.name == "nt" and parts.netloc else ""  # As MLflow reads it.
        return Path(url2pathname(server + parts.path))
    return Path(location) if len(parts.scheme) <= 1 else None
