"""Where the workspace lies, and files that appear whole or not at all."""

import os
import secrets
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

#: A partial file of this age belongs to a process that died while writing it.
STALE_SECONDS = 60


def workspace_root() -> Path:
    """The folder that `MDP_ORDER_HOME` names. It need not exist yet."""
    return Path(os.environ.get("MDP_ORDER_HOME") or ".mdp-order").expanduser().resolve()


def absolute(path: Path) -> Path:
    """The path with its folder resolved. A link keeps its own name, which may say what it is."""
    return path.resolve() if path.name in ("", "..") else path.parent.resolve() / path.name


@contextmanager
def writing(path: Path | str, partial: Path | None = None) -> Iterator[None]:
    """Name `path` in an OSError. That of a failed write names no file, or the `partial` one."""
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
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_together(folder: Path, contents: Mapping[str, bytes]) -> list[Path]:
    """No file takes its place until all are written, so a full disk mixes no runs. The first appears last."""
    with ExitStack() as unfinished:
        for name, content in contents.items():
            for partial in folder.glob(f".partial-*-{name}"):
                if time.time() - partial.stat().st_mtime > STALE_SECONDS:
                    partial.unlink(missing_ok=True)
            unfinished.enter_context(whole_file(folder / name)).write_bytes(content)
    return [folder / name for name in contents]
