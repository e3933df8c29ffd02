"""The one folder that holds the MLflow store, Prefect's home and the cache."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from orderlib.errors import InputError
from orderlib.files import file_uri, whole_file, workspace_root
from orderlib.private import make_private
from orderlib.tasks.workspace.upgrades import prepare

FOLDERS = ("artifacts", "cache", "demo", "logs", "outbox", "prefect", "state")
USUAL_PORTS = {"mlflow": 5000, "prefect": 4200}


@dataclass(frozen=True)
class Workspace:
    """Where things lie under `MDP_ORDER_HOME`. The cache holds patient data, so all of it is private."""

    root: Path

    @classmethod
    def locate(cls) -> "Workspace":
        """The workspace that the environment names, which need not exist yet."""
        return cls(workspace_root())

    @classmethod
    def open(cls) -> "Workspace":
        """The workspace, created if need be and readable by its owner alone."""
        workspace = cls.locate()
        try:
            workspace._make_private()
        except (PermissionError, FileExistsError, NotADirectoryError) as error:
            raise InputError(
                f"{workspace.root} cannot be the workspace: {error.strerror}. "
                "Set MDP_ORDER_HOME to a folder of your own."
            ) from error
        return workspace

    def _make_private(self) -> None:
        self.root.mkdir(mode=0o700, parents=True, exist_ok=True)
        ours = (*FOLDERS, ".gitignore", self.mlflow_database.name)
        # A folder with other things in it, such as a home directory, keeps its mode. Our parts do not.
        if all(entry.name.startswith(ours) for entry in self.root.iterdir()):
            make_private(self.root)
            if not (self.root / ".gitignore").exists():
                (self.root / ".gitignore").write_text("*\n")
        for name in FOLDERS:
            folder = self.root / name
            folder.mkdir(mode=0o700, exist_ok=True)
            make_private(folder)

    @property
    def mlflow_database(self) -> Path:
        return self.root / "mlflow.db"

    @property
    def artifacts(self) -> Path:
        return self.root / "artifacts"

    @property
    def artifacts_uri(self) -> str:
        return file_uri(self.artifacts)

    @property
    def cache(self) -> Path:
        return self.root / "cache"

    @property
    def demo(self) -> Path:
        return self.root / "demo"

    @property
    def logs(self) -> Path:
        return self.root / "logs"

    @property
    def outbox(self) -> Path:
        """Runs that are under way, or that MLflow has not yet received."""
        return self.root / "outbox"

    @property
    def prefect_home(self) -> Path:
        return self.root / "prefect"

    @property
    def state(self) -> Path:
        """Locks, and small notes that one command leaves for the next."""
        return self.root / "state"

    def port(self, server: str) -> int:
        """The port on which this workspace's MLflow or Prefect UI last ran, so that old links still work."""
        noted = read_text(self.state / f"{server}.port")
        return int(noted) if noted.isdecimal() else USUAL_PORTS[server]

    def note_port(self, server: str, port: int) -> None:
        write_text(self.state / f"{server}.port", str(port))

    def prepared(self, database: Path, version: str, migrate: Callable[[Path], object]) -> None:
        """Return once a SQLite database has the schema of its library's `version`, or raise `Failure`.

        If need be, `migrate(path)` is called to create or upgrade a private copy, which may be an empty file.
        It raises if it fails. The database changes whole or not at all.
        """
        prepare(database, version, migrate, self.state)


def sqlite_url(database: Path, driver: str = "sqlite") -> str:
    """A database's URL, whatever characters its path has."""
    from sqlalchemy import URL  # Slow to import, and most users of this module need none of it.

    return URL.create(driver, database=database.as_posix()).render_as_string()


def write_text(path: Path, text: str) -> None:
    """Write a small file whole or not at all."""
    with whole_file(path) as partial:
        partial.write_text(text, encoding="utf-8")


def read_text(note: Path) -> str:
    """A small file's text, which is empty if there is no such file."""
    return note.read_text(encoding="utf-8", errors="replace") if note.exists() else ""
