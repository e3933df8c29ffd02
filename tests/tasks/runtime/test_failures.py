import errno
import pickle
import sqlite3
import traceback

import httpx
import pytest
from tblib import pickling_support

from orderlib.errors import InputError
from orderlib.tasks.runtime.failures import Failure, as_failure, guarded

READING = "187.6543"


def failure_of(error):
    @guarded
    def work():
        raise error

    with pytest.raises(Failure) as caught:
        work()
    return caught.value


@pytest.mark.parametrize(
    ("error", "text", "code"),
    [
        (InputError(f"a.csv: {READING} is no time", "a.csv: a value is no time"), "a value is no time", 2),
        (ValueError(f"cannot cast {READING}"), "Unexpected ValueError at test_failures.py", 1),
    ],
)
def test_a_reading_in_an_error_reaches_no_message_traceback_or_pickle(error, text, code):
    failure = failure_of(error)
    pickling_support.install(failure)  # As Dask does. It pickles an error's whole chain.
    assert text in str(failure)
    assert failure.original is error
    assert READING not in "".join(traceback.format_exception(failure))
    assert READING.encode() not in pickle.dumps(failure)
    assert pickle.loads(pickle.dumps(failure)).exit_code == code


@pytest.mark.parametrize(
    ("error", "advice"),
    [
        (OSError(errno.ENOSPC, "Kein Platz"), "The disk is full"),
        (OSError("underlying IO error: No space left on device (os error 28)"), "The disk is full"),
        (sqlite3.OperationalError("database or disk is full"), "The disk is full"),
        (OSError("libgomp.so.1: cannot open shared object file"), "needs the OpenMP library"),
        (PermissionError(errno.EACCES, "Permission denied", "out/a"), "out/a: Permission denied"),
        (MemoryError(), "out of memory"),
        (httpx.ConnectError("refused"), "Prefect server stopped answering"),
    ],
)
def test_faults_of_the_machine_are_explained(error, advice):
    failure = as_failure(error)
    assert advice in str(failure)
    assert (failure.explained, failure.exit_code) == (True, 1)
