"""Errors in the two forms they need: in full for the terminal, and without patient data for the record."""

import errno
import sys
import traceback
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import ParamSpec, TypeVar

from orderlib.errors import InputError

P = ParamSpec("P")
R = TypeVar("R")

EXIT_FAULT = 1
EXIT_INPUT = 2

#: How the system, polars and SQLite say that the disk is full.
FULL_DISK_PHRASES = ("no space left on device", "disk quota exceeded", "database or disk is full")
FULL_DISK_ADVICE = (
    "Free some space (`mdp-order cache --clear` empties the cache) or move MDP_ORDER_HOME, "
    "then run the command again. No file was left half-written."
)


class Failure(Exception):
    """An error whose text is fit for Prefect's database, MLflow and logs.

    `original` is the error that it stands for. That may quote a patient's file, so it is neither chained nor
    pickled. `explained` says that the text is enough and a traceback would add nothing.
    """

    def __init__(self, message: str, exit_code: int = EXIT_FAULT, explained: bool = True) -> None:
        super().__init__(message)
        self.exit_code = exit_code
        self.explained = explained
        self.original: BaseException | None = None

    def __reduce__(self) -> tuple[type["Failure"], tuple[str, int, bool]]:
        return Failure, (str(self), self.exit_code, self.explained)


def as_failure(error: BaseException) -> Failure:
    """Say what went wrong without quoting any text that could hold a patient's values."""
    if isinstance(error, Failure):
        return error
    if isinstance(error, InputError):
        failure = Failure(error.safe, EXIT_INPUT)
    elif message := _explanation(error):
        failure = Failure(message)
    else:
        frames = traceback.extract_tb(error.__traceback__)[-4:]
        places = ", ".join(f"{Path(frame.filename).name}:{frame.lineno}" for frame in reversed(frames))
        failure = Failure(f"Unexpected {type(error).__name__} at {places}.", explained=False)
    failure.original = error
    return failure


def guarded(function: Callable[P, R]) -> Callable[P, R]:
    """Let only a `Failure` out of a task or flow, since Prefect stores the text of every error it sees."""

    @wraps(function)
    def guard(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            return function(*args, **kwargs)
        except Exception as error:
            raise as_failure(error) from None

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
        return f"The disk is full. {FULL_DISK_ADVICE}"
    if isinstance(error, OSError | ImportError) and any(name in str(error) for name in ("libgomp", "libomp")):
        if sys.platform == "darwin":
            return "LightGBM needs the OpenMP library. Install it with `brew install libomp`."
        return (
            "LightGBM needs the OpenMP library libgomp.so.1. Install it with `apt install libgomp1` "
            "(Debian, Ubuntu) or `dnf install libgomp` (Fedora, Red Hat)."
        )
    if isinstance(error, MemoryError):
        return "The machine ran out of memory. Finished fits are kept for the next run."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    return None
