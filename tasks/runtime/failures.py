"""Gives each error two forms: in full for the terminal, and without patient data for the logs."""

import errno
import sys
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import ParamSpec, TypeVar

from orderlib.errors import InputError
from orderlib.tasks.runtime.redaction import scrub

P = ParamSpec("P")
R = TypeVar("R")

EXIT_FAULT = 1
EXIT_INPUT = 2

#: How the system, polars and SQLite say that the disk is full.
FULL_DISK_PHRASES = (
    "no space left on device",
    "not enough space on the disk",
    "disk quota exceeded",
    "database or disk is full",
)
FULL_DISK_ADVICE = (
    "Free some space (`mdp-order cache --clear` empties the cache) or move MDP_ORDER_HOME, "
    "then run the command again. No file was left half-written."
)
#: By the name of the error's class, so that neither Prefect's HTTP client nor Dask need be imported.
LOST_SERVERS = {
    **dict.fromkeys(("ConnectError", "ConnectTimeout"), "The Prefect server stopped answering."),
    **dict.fromkeys(("CommClosedError", "FutureCancelledError"), "The Dask cluster stopped answering."),
    "KilledWorker": "One task ended several Dask workers in turn, most likely for lack of memory.",
}


@dataclass(frozen=True, repr=False)
class _Withheld:
    """An error that stays in this process: Prefect pickles a failed flow's exception to disk."""

    error: BaseException | None = None

    def __reduce__(self) -> tuple[type["_Withheld"], tuple[()]]:
        return _Withheld, ()


class Failure(Exception):
    """An error whose text is fit for Prefect's database, MLflow and logs.

    `original` is the error that it stands for. That may quote a patient's file, so it is neither chained nor
    pickled. `explained` says that the text is enough and a traceback would add nothing.
    """

    def __init__(
        self,
        message: str,
        exit_code: int = EXIT_FAULT,
        original: BaseException | None = None,
        explained: bool = True,
    ) -> None:
        super().__init__(scrub(message))
        self.exit_code = exit_code
        self.explained = explained
        self._original = _Withheld(original)

    @property
    def original(self) -> BaseException | None:
        return self._original.error


class AliasedFailure(Failure):
    """Its text has a pseudonym where `original` has the path."""


def as_failure(error: BaseException) -> Failure:
    """Say what went wrong without quoting any text that could hold a patient's values."""
    if isinstance(error, Failure):
        return error
    if isinstance(error, InputError):
        return Failure(error.safe, EXIT_INPUT, error)
    if message := _explanation(error):
        return Failure(message, original=error)
    frames = traceback.extract_tb(error.__traceback__)[-4:]
    places = ", ".join(f"{Path(frame.filename).name}:{frame.lineno}" for frame in reversed(frames))
    return Failure(f"Unexpected {type(error).__name__} at {places}.", original=error, explained=False)


def guarded(function: Callable[P, R]) -> Callable[P, R]:
    """Let only a `Failure` out of a task or flow, since Prefect stores the text of every error it sees."""

    @wraps(function)
    def guard(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            return function(*args, **kwargs)
        except Exception as error:
            failure = as_failure(error)
        # Not `from None`, which only hides the chain: with Dask loaded, pickle follows it.
        failure.__cause__ = failure.__context__ = None
        raise failure

    return guard


def is_full_disk(error: BaseException) -> bool:
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return True
    if any(phrase in str(error).lower() for phrase in FULL_DISK_PHRASES):
        return True
    return error.__cause__ is not None and is_full_disk(error.__cause__)


def _explanation(error: BaseException) -> str | None:
    """The message for a fault of the machine rather than of the program."""
    if is_full_disk(error):
        file = getattr(error, "filename", None)
        return f"The disk is full{f', so {file} cannot be written' if file else ''}. {FULL_DISK_ADVICE}"
    if isinstance(error, OSError | ImportError) and any(name in str(error) for name in ("libgomp", "libomp")):
        if sys.platform == "darwin":
            return "LightGBM needs the OpenMP library. Install it with `brew install libomp`."
        return (
            "LightGBM needs the OpenMP library libgomp.so.1. Install it with `apt install libgomp1` "
            "(Debian, Ubuntu) or `dnf install libgomp` (Fedora, Red Hat)."
        )
    if isinstance(error, OSError) and "lib_lightgbm.dll" in str(error):
        return "LightGBM needs the OpenMP library. Install Microsoft's Visual C++ Redistributable for x64."
    if isinstance(error, MemoryError):
        return "The machine ran out of memory. Finished fits are kept for the next run."
    if isinstance(error, UnicodeEncodeError) and error.reason == "surrogates not allowed":
        return "The name of a file or folder is not valid UTF-8, so it cannot be recorded. Rename it."
    if type(error).__name__ in LOST_SERVERS:
        return f"{LOST_SERVERS[type(error).__name__]} Finished fits are kept for the next run."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    return None
