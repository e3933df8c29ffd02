"""What the commands print. Results go to standard output; progress and warnings to standard error."""

import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TextIO

from orderlib.files import writing
from orderlib.tasks.runtime.redaction import scrub

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

#: Control characters other than tab and newline: a name from a user's file must not steer the terminal.
CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
#: A log has no bar, so a long stage writes a line after so much time.
QUIET_SECONDS = 120


def show(text: str = "") -> None:
    """Print a result."""
    with writing("standard output"):
        _print(text, sys.stdout)


def tell(text: str) -> None:
    """Print progress or an error."""
    _print(scrub(text), sys.stderr)


def _print(text: str, stream: TextIO) -> None:
    """A letter that the stream lacks is escaped. A flow may print where no command has prepared it."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    text = CONTROLS.sub("?", text).encode(encoding, "backslashreplace").decode(encoding)
    print(text, file=stream, flush=True)


def warn(text: str) -> None:
    tell(f"Warning: {text}")


@dataclass
class Tally:
    """The steps of one stage. A search learns round by round how many it has."""

    bar: "Progress"
    row: "TaskID"
    label: str
    total: int = 0
    reused: int = 0
    told: float = field(default_factory=time.monotonic)  #: when the log last had a line

    def expect(self, steps: int, reused: int = 0) -> None:
        self.total += steps
        self.reused += reused
        self.bar.update(self.row, total=self.total, advance=reused)

    def advance(self, steps: int = 1) -> None:
        self.bar.advance(self.row, steps)
        if self.bar.disable and time.monotonic() - self.told > QUIET_SECONDS:
            self.told = time.monotonic()
            tell(f"{self.label}: {self.bar.tasks[0].completed:.0f} of {self.total} so far")


@contextmanager
def progress(label: str) -> Iterator[Tally]:
    """A terminal gets a bar; a log gets the closing line, and a line now and then before it."""
    from rich import progress as bars
    from rich.console import Console

    started = time.monotonic()
    with bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
        bars.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=4,
        redirect_stdout=False,
        disable=not sys.stderr.isatty(),
    ) as bar:
        tally = Tally(bar, bar.add_task(label, total=None), label)
        yield tally
    seconds = time.monotonic() - started
    tell(f"{label}: {tally.total - tally.reused} done, {tally.reused} reused ({seconds:.0f} s)")
