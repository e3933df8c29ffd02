"""Child processes that the terminal's Ctrl-C does not reach, and that end with the command that started them.

The child's standard input is a pipe, which closes however the command ends. Unlike a signal, that works on
every system.
"""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Sequence
from io import FileIO
from typing import Any


def start_child(arguments: Sequence[str], **options: Any) -> subprocess.Popen[bytes]:
    """Start Python with these arguments. The command stops it, once the runs that need it are closed."""
    return subprocess.Popen(
        [sys.executable, "-P", *arguments],
        stdin=subprocess.PIPE,
        start_new_session=True,  # Windows ignores this, and has the flag instead.
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        **options,
    )


def take_lifeline() -> FileIO:
    """In the child, take over the pipe from the command, and leave an empty standard input in its place.

    On Windows, loading numpy's libraries looks at standard input, and hangs while a thread is reading that.
    The file is unbuffered, since a thread that blocks in a buffered one holds its lock as Python exits.
    """
    lifeline = FileIO(os.dup(0), closefd=False)
    with FileIO(os.devnull) as nothing:
        os.dup2(nothing.fileno(), 0)
    return lifeline


def terminate_self() -> None:
    """Give the main thread a SIGTERM that it can handle. On Windows, one from another process just kills."""
    if hasattr(signal, "pthread_kill"):
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)  # This also ends a wait.
    else:
        signal.raise_signal(signal.SIGTERM)
