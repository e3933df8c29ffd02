"""What the commands print. Results go to standard output; progress and warnings to standard error."""

import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

#: Control characters other than tab and newline: a name from a user's file must not steer the terminal.
CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def show(text: str = "") -> None:
    """Print a result."""
    print(CONTROLS.sub("?", text), flush=True)


def tell(text: str) -> None:
    """Print progress or an error."""
    print(CONTROLS.sub("?", text), file=sys.stderr, flush=True)


def warn(text: str) -> None:
    tell(f"Warning: {text}")


@contextmanager
def progress(label: str, total: int, reused: int = 0) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each step. A terminal gets a bar; a log gets only the closing line."""
    from rich import progress as bars
    from rich.console import Console

    started = time.monotonic()
    with bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=4,
        redirect_stdout=False,
        disable=not sys.stderr.isatty(),
    ) as bar:
        row = bar.add_task(label, total=total, completed=reused)
        yield lambda: bar.advance(row)
    tell(f"{label}: {total - reused} done, {reused} reused ({time.monotonic() - started:.0f} s)")
