"""List and read the files under a path, zipped or not, within limits on their size. Nothing is written."""

import gzip
import hashlib
import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from copy import copy
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path, PurePosixPath
from typing import IO

from orderlib.errors import InputError
from orderlib.phrases import printable

#: The size limits for a file that is held in memory whole, and for a table that is read in pieces.
MAX_FILE_BYTES, MAX_TABLE_BYTES = 1 << 30, 64 << 30
MAX_UNPACKED_BYTES = 16 << 30
#: Real tables compress about tenfold. Below `_SMALL_BYTES` the ratio is not checked.
MAX_PACKING_RATIO = 200
MAX_ZIP_DEPTH = 3
MAX_FOLDER_DEPTH = 40
MAX_FILES = 100_000
_SMALL_BYTES = 32 << 20
CHUNK_BYTES = 1 << 20
#: A smaller zip has too few files for its listing to be worth caching.
_LISTED_ZIP_BYTES = 32 << 10
_LITTER_PREFIXES = (".", "~$", "__MACOSX", "__pycache__", "$RECYCLE.BIN", "Thumbs.db", "desktop.ini")
#: InputError is a ValueError too, so re-raise it before catching these.
READ_FAULTS = (
    OSError,
    EOFError,
    RuntimeError,
    ValueError,
    OverflowError,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
)


@dataclass(frozen=True)
class DataFile:
    """A file on disk, or inside the nested zips that `members` names. `name` is its path in the cohort."""

    path: Path
    name: str
    members: tuple[str, ...] = ()

    def __str__(self) -> str:
        return printable("/".join((str(self.path), *self.members)), 400)

    @cached_property
    def plain(self) -> PurePosixPath:
        """Its name without a final .gz."""
        return PurePosixPath(self.name[:-3] if self._is_gzip else self.name)

    @cached_property
    def suffix(self) -> str:
        return self.plain.suffix.lower()

    @property
    def _is_gzip(self) -> bool:
        return self.name.lower().endswith(".gz")

    def error(self, cause: str, place: str = "", safe: str | None = None) -> InputError:
        """An error about this file. `safe` is the cause without any value from the file."""
        where = f"{self}, {place}" if place else str(self)
        return InputError(f"{where}: {cause}", safe=f"{where}: {safe or cause}")

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Open the file's bytes as they are stored. An error while reading them becomes an InputError."""
        try:
            with ExitStack() as stack:
                stream: IO[bytes] = stack.enter_context(self.path.open("rb"))
                for depth, member in enumerate(self.members):
                    # Seeking in a packed member unpacks it again, so an inner zip is held in memory.
                    archive = zipfile.ZipFile(io.BytesIO(stream.read())) if depth else _zip(self.path, stream)
                    stream = stack.enter_context(stack.enter_context(archive).open(member))
                yield stream
        except InputError:
            raise
        except READ_FAULTS as fault:
            reason = getattr(fault, "strerror", None) or "it is damaged, cut short or locked by a password"
            raise self.error(f"the file cannot be read: {reason}. Copy or unpack it again.") from None

    def chunks(self, limit: int = MAX_FILE_BYTES) -> Iterator[bytes]:
        """Its unpacked content, piece by piece."""
        with self.open() as stored:
            if not self.members and os.fstat(stored.fileno()).st_size > limit:
                raise self.too_large(limit)
            stream = gzip.GzipFile(fileobj=stored) if self._is_gzip else stored
            size = 0
            while chunk := stream.read(CHUNK_BYTES):
                size += len(chunk)
                if size > limit or is_bomb(size, stored.tell()):
                    raise self.too_large(limit)
                yield chunk

    def read(self) -> bytes:
        return b"".join(self.chunks())

    def head(self) -> bytes:
        """The start of its content: enough to tell what it is."""
        return next(self.chunks(MAX_TABLE_BYTES), b"")

    def seekable(self) -> AbstractContextManager[IO[bytes]]:
        """Open the unpacked content for random access. A compressed file is unpacked into memory."""
        return io.BytesIO(self.read()) if self.members or self._is_gzip else self.open()

    def digest(self) -> str:
        content = hashlib.sha256()
        with self.open() as stream:
            while chunk := stream.read(CHUNK_BYTES):
                content.update(chunk)
        return content.hexdigest()

    def too_large(self, limit: int = MAX_FILE_BYTES) -> InputError:
        return self.error(
            f"the file holds more than the limit of {limit >> 30} GiB, or unpacks to more than "
            f"{MAX_PACKING_RATIO} times its size. If it is real data, unpack it and split it up."
        )


def _zip(path: Path, stream: IO[bytes]) -> zipfile.ZipFile:
    """Open `stream` as a zip with a cached listing, since relisting thousands of files takes minutes."""
    status = os.fstat(stream.fileno())
    if status.st_size < _LISTED_ZIP_BYTES:
        return zipfile.ZipFile(stream)
    archive = copy(_listed_zip(path, (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)))
    archive.fp = stream
    return archive


@lru_cache(maxsize=2)
def _listed_zip(path: Path, version: tuple[int, ...]) -> zipfile.ZipFile:
    """Read a zip's list of files and close it, so that no file stays open between reads."""
    with path.open("rb") as stream:
        return zipfile.ZipFile(stream)


def is_bomb(unpacked: int, packed: int) -> bool:
    return unpacked > _SMALL_BYTES and unpacked > MAX_PACKING_RATIO * packed


def check_archive(
    file: DataFile, archive: zipfile.ZipFile, packed: int, streamed: tuple[str, ...] = ()
) -> int:
    """Return the unpacked size of a zip of `packed` bytes. Refuse one that unpacks to far too much.

    Members with a suffix among `streamed` are never held whole, and may be larger.
    """
    members = archive.infolist()
    held = [each.file_size for each in members if not each.filename.lower().endswith(streamed)]
    size = sum(each.file_size for each in members)
    if max(held, default=0) > MAX_FILE_BYTES or is_bomb(size, packed):
        raise file.too_large()
    return size


def files_under(path: Path) -> Iterator[DataFile]:
    """The file at `path`, or those in the folder, without what operating systems and editors leave behind."""
    if not path.is_dir():
        yield DataFile(path, path.name)
        return
    seen = {path.resolve()}
    waiting = [path]
    while waiting:
        folder = waiting.pop()
        if len(folder.relative_to(path).parts) > MAX_FOLDER_DEPTH:
            raise InputError(f"{path}: folders are nested more than {MAX_FOLDER_DEPTH} deep. Flatten them.")
        try:
            # By name, since Windows would sort paths without regard to case.
            names = sorted(entry.name for entry in folder.iterdir())
        except OSError as fault:
            raise InputError(f"{folder}: the folder cannot be read: {fault.strerror}.") from None
        for entry in (folder / name for name in names if not _is_litter(name)):
            if entry.is_dir():
                if entry.resolve() not in seen:
                    seen.add(entry.resolve())
                    waiting.append(entry)
            elif entry.is_file() or not entry.exists():  # A broken link is reported when it is read.
                yield DataFile(entry, printable(entry.relative_to(path).as_posix(), 4096))


def files_in_zip(file: DataFile) -> list[DataFile]:
    """The files in a zip, and in the zips that it holds."""
    found: list[DataFile] = []
    waiting, unpacked = [file], 0
    while waiting:
        outer = waiting.pop()
        if len(outer.members) >= MAX_ZIP_DEPTH:
            raise file.error(f"zips are nested more than {MAX_ZIP_DEPTH} deep. Unpack it first.")
        with outer.open() as stream:
            archive = zipfile.ZipFile(io.BytesIO(stream.read()) if outer.members else stream)
            unpacked += check_archive(file, archive, file.path.stat().st_size, streamed=(".xml",))
        names = archive.namelist()
        if len(set(names)) < len(names):
            raise outer.error("the zip holds two files of one name. Pack it again.")
        if unpacked > MAX_UNPACKED_BYTES or len(found) + len(waiting) + len(names) > MAX_FILES:
            raise file.error(
                f"the zip holds more than {MAX_UNPACKED_BYTES >> 30} GiB or {MAX_FILES:,} files. "
                "If it is real data, unpack it first."
            )
        for member in names:
            parts = [part for part in member.replace("\\", "/").split("/") if part not in ("", ".", "..")]
            if member.endswith(("/", "\\")) or any(_is_litter(part) for part in parts):
                continue
            name = printable("/".join((outer.name, *parts)), 4096)
            inner = DataFile(file.path, name, (*outer.members, member))
            (waiting if inner.suffix == ".zip" else found).append(inner)
    return found


def _is_litter(name: str) -> bool:
    return name.startswith(_LITTER_PREFIXES)
