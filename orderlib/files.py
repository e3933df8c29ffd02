"""Locates the workspace, and writes files atomically."""

import errno
import os
import secrets
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path, PurePath

#: A partial file of this age belongs to a process that died while writing it.
STALE_SECONDS = 60
#: Windows does not move or replace a file that is open. These are its codes for that.
HELD_OPEN = (5, 32, 33)
#: A virus scanner or another run lets go of a file within this time, and Excel does not.
HELD_SECONDS = 2.0


class InUseError(PermissionError):
    """Another program keeps a file from being replaced."""


def workspace_root() -> Path:
    """The folder that `MDP_ORDER_HOME` names. It need not exist yet."""
    return Path(os.environ.get("MDP_ORDER_HOME") or ".mdp-order").expanduser().resolve()


def absolute(path: Path) -> Path:
    """The path with its folder resolved. A link keeps its own name, which may say what it is."""
    return path.resolve() if path.name in ("", "..") else path.parent.resolve() / path.name


def file_uri(path: PurePath) -> str:
    r"""The `file:` address of an absolute path, in a form that MLflow takes for a network drive too.

    It refuses file://server/share, and some Pythons turn file:////server/share into that. With one backslash
    escaped, the address has no host and still reads as \\server\share.
    """
    uri = path.as_uri()
    return uri if uri.startswith("file:///") else uri.replace("file://", "file:///%5C", 1)


def move(source: Path, target: Path) -> None:
    """Rename in one step, over any file that is there. Waits a moment for a program that has either open."""
    deadline = time.monotonic() + HELD_SECONDS
    while True:
        try:
            source.replace(target)
            return
        except PermissionError as error:
            if getattr(error, "winerror", None) not in HELD_OPEN:
                raise
            if time.monotonic() > deadline:
                cure = "It is open in another program, or read-only. Close it and run the command again"
                raise InUseError(errno.EACCES, cure, str(target)) from None
        time.sleep(0.05)


def check_closed(folder: Path, names: Iterable[str]) -> None:
    """Raise `InUseError` if one of these files could not be replaced because it is open."""
    for name in names:
        try:
            move(folder / name, folder / name)  # This changes nothing, and fails as replacing it would.
        except InUseError:
            raise
        except OSError:  # It is not there, or has a fault that writing it will report.
            continue


@contextmanager
def writing(path: Path | str, partial: Path | None = None) -> Iterator[None]:
    """Make an OSError in the block name `path`. A failed write names no file, or the `partial` one."""
    try:
        yield
    except OSError as error:
        if error.filename is None or str(error.filename) == str(partial):
            error.strerror = f"cannot be written ({error.strerror or error})"
            error.filename = str(path)
        raise


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Yield a hidden path beside `path`, which takes its place once the block ends without error."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".partial-{secrets.token_hex(6)}-{path.name}")
    try:
        with writing(path, partial):
            yield partial
            with partial.open("r+b") as written:
                os.fsync(written.fileno())
            move(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write_together(folder: Path, contents: Mapping[str, bytes]) -> list[Path]:
    """Write all the files or none, so that a full disk cannot mix two runs. The first appears last."""
    with ExitStack() as unfinished:
        for name, content in contents.items():
            for partial in folder.glob(f".partial-*-{name}"):
                with suppress(OSError):  # Another run has removed it, or is still writing it.
                    if time.time() - partial.stat().st_mtime > STALE_SECONDS:
                        partial.unlink()
            unfinished.enter_context(whole_file(folder / name)).write_bytes(content)
        check_closed(folder, contents)
    return [folder / name for name in contents]
