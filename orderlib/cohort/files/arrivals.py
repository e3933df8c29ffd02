"""Find the subfolders that are cohorts, and tell which of them are still being copied."""

import os
import sys
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

#: A cohort counts as fully copied once its files have been unchanged for this long.
SETTLE_SECONDS = 20.0
#: On Windows a file that is being copied may show only old times, so even old files are watched this long.
GLANCE_SECONDS = 2.0
#: What browsers and transfer programs call a file until it is complete.
PARTIAL_SUFFIXES = (".crdownload", ".download", ".filepart", ".part", ".partial")
#: Folders that operating systems and archivers create, and that never hold a cohort.
NOT_COHORTS = ("$RECYCLE.BIN", "@eaDir", "System Volume Information", "__MACOSX", "lost+found")


@dataclass(frozen=True)
class FileState:
    """`changed` is the inode's time: `cp -p`, rsync and unzip give a new file an old `modified`.

    On Windows it is the time of creation.
    """

    name: str
    size: int
    modified: int
    changed: int


def find_cohorts(folder: Path, ours: Iterable[Path | None]) -> list[Path]:
    """List the subfolders, except the hidden ones and those in `ours`, which this program writes to."""
    taken = {path.resolve() for path in ours if path}
    return [
        entry
        for entry in sorted(folder.iterdir())
        if entry.is_dir()
        and not entry.name.startswith(".")
        and entry.name not in NOT_COHORTS
        and entry.resolve() not in taken
    ]


def snapshot(cohort: Path) -> list[FileState]:
    """Record the state of every file, including hidden ones, since rsync copies under a hidden name."""
    files = []
    for folder, _, names in os.walk(cohort):
        for name in names:
            path = Path(folder, name)
            with suppress(OSError):  # Gone already, or a broken link.
                status = path.stat()
                relative = path.relative_to(cohort).as_posix()
                files.append(FileState(relative, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    return sorted(files, key=lambda file: file.name)


def reason_to_wait(cohort: Path, settle: float) -> str | None:
    """Say why the cohort is not ready, or return None once its files are unchanged for `settle` seconds."""
    files = snapshot(cohort)
    if not files:
        return "it has no files yet"
    for file in files:
        if file.name.lower().endswith(PARTIAL_SUFFIXES):
            return f"{file.name} is still being copied"
    age = time.time() - max(max(file.changed, file.modified) for file in files) / 1e9
    glance = GLANCE_SECONDS if sys.platform == "win32" else 0
    # A file server's clock may run ahead of ours.
    deadline = time.monotonic() + min(settle, max(settle - age, glance))
    while (left := deadline - time.monotonic()) > 0:
        time.sleep(min(left, 1))
        if snapshot(cohort) != files:
            return "its files are still changing"
    return None
