"""Folders that belong to a living process, and those that a dead one left behind.

The system drops a file lock when its holder dies, however it dies. So a folder whose lock can be taken has
no owner, with no guessing from process ids or clocks.
"""

import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from orderlib.files import move


@contextmanager
def try_lock(path: Path) -> Iterator[bool]:
    """Hold the lock during the block if it is free, and yield whether it was."""
    lock = FileLock(path)
    with suppress(Timeout):
        lock.acquire(blocking=False)
    try:
        yield lock.is_locked
    finally:
        lock.release()


@contextmanager
def claim(parent: Path) -> Iterator[Path]:
    """Yield a new folder that is ours during the block. It stays until someone calls `discard`."""
    parent.mkdir(exist_ok=True)
    folder = parent / f"{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}-{uuid.uuid4().hex[:8]}"
    try:
        with FileLock(_lock_of(folder)):
            folder.mkdir()
            yield folder
    finally:
        _tidy(folder)


def abandoned(parent: Path) -> Iterator[Path]:
    """Yield each folder that has no owner, oldest first. It is the caller's until the next is asked for."""
    for folder in sorted(parent.glob("????????-??????-????????")):
        with try_lock(_lock_of(folder)) as taken:
            if taken and folder.exists():
                yield folder
        _tidy(folder)


def discard(folder: Path) -> None:
    """Remove a claimed folder, in one step as far as `abandoned` can see."""
    move(folder, folder.with_suffix(".discarded"))
    for discarded in folder.parent.glob("*.discarded"):
        shutil.rmtree(discarded, ignore_errors=True)


def _lock_of(folder: Path) -> Path:
    return folder.with_suffix(".lock")


def _tidy(folder: Path) -> None:
    if not folder.exists():
        with suppress(OSError):
            _lock_of(folder).unlink()
