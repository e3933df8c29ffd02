"""Caches finished work under a digest of its inputs.

Prefect's own result store has no checksum, no bound on its size and no atomic writes, and Dask workers would
have to share its folder. Here only the flow's process reads and writes, and a cached fit costs no task.
"""

import hashlib
import math
import os
import pickle
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from orderlib.errors import InputError
from orderlib.files import InUseError, whole_file
from orderlib.tasks.workspace.folder import Workspace

DEFAULT_MEGABYTES = 2000
#: Names the layout of an entry: a SHA-256 of key and pickle, then the pickle.
SUFFIX = ".cache1"
CHECKSUM_BYTES = 32
#: A partial file of this age belongs to a process that died while writing it.
STALE_SECONDS = 3600


@dataclass(frozen=True)
class Cache:
    """One file per key. With `force`, only what this object has put is found.

    Use it in a `with` block, at whose end it is trimmed to `limit` bytes.
    """

    folder: Path
    limit: int
    force: bool = False
    _fresh: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, workspace: Workspace, force: bool = False) -> "Cache":
        return cls(workspace.cache, size_limit(), force)

    def __enter__(self) -> "Cache":
        return self

    def __exit__(self, *error: object) -> None:
        self.trim()

    def get(self, key: str) -> Any:
        """The value under a key, or None if it is absent or damaged."""
        if self.force and key not in self._fresh:
            return None
        path = self._path(key)
        try:
            content = path.read_bytes()
            os.utime(path)
        except OSError:
            return None
        checksum, pickled = content[:CHECKSUM_BYTES], content[CHECKSUM_BYTES:]
        if checksum != _checksum(key, pickled):
            return None
        try:
            return pickle.loads(pickled)
        except Exception:  # An upgraded package may fail in any way on its old pickles.
            return None

    def put(self, key: str, value: object) -> None:
        pickled = pickle.dumps(value, protocol=pickle.HIGHEST_PROTOCOL)
        with suppress(InUseError):  # Another run is reading the entry, so it is there already.
            with whole_file(self._path(key)) as partial, partial.open("wb") as file:
                partial.chmod(0o600)
                file.write(_checksum(key, pickled))
                file.write(pickled)
            self._fresh.add(key)

    def size(self) -> int:
        return sum(status.st_size for _, status in self._entries())

    def trim(self) -> None:
        """Drop the entries that were used longest ago until the rest fit within the limit."""
        kept = 0
        for path, status in sorted(self._entries(), key=lambda entry: -entry[1].st_mtime_ns):
            if path.name.startswith("."):
                unwanted = time.time() - status.st_mtime > STALE_SECONDS
            else:
                kept += status.st_size
                unwanted = kept > self.limit
            if unwanted:
                with suppress(FileNotFoundError, PermissionError):  # Windows keeps what a run is reading.
                    path.unlink()

    def clear(self) -> None:
        Cache(self.folder, limit=0).trim()

    def _path(self, key: str) -> Path:
        return self.folder / f"{key}{SUFFIX}"

    def _entries(self) -> list[tuple[Path, os.stat_result]]:
        entries = []
        for path in self.folder.glob(f"*{SUFFIX}"):
            with suppress(FileNotFoundError):  # Another run may be trimming too.
                entries.append((path, path.stat()))
        return entries


def size_limit() -> int:
    """The bound on the cache in bytes, from `MDP_ORDER_CACHE_MB`."""
    text = os.environ.get("MDP_ORDER_CACHE_MB") or str(DEFAULT_MEGABYTES)
    with suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return round(float(text) * 1e6)
    raise InputError(f"MDP_ORDER_CACHE_MB is {text!r}. Give a number of megabytes, such as 500.")


def _checksum(key: str, pickled: bytes) -> bytes:
    checksum = hashlib.sha256(key.encode())
    checksum.update(pickled)
    return checksum.digest()
