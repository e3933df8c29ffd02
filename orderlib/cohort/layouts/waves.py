"""Find the columns that hold a variable's waves, in a table with one row for each person."""

import re
from collections.abc import Sequence

from orderlib.cohort.layouts.feeds import Feed, LayoutError
from orderlib.cohort.variables import names_source
from orderlib.phrases import listed, printable

#: The column at each wave, or None for a wave without one.
Waves = tuple[int | None, ...]


def find_waves(header: Sequence[str], feeds: Sequence[Feed], times: Sequence[float]) -> dict[Feed, Waves]:
    """The waves of each feed that has any in this table."""
    waves = {
        feed: tuple(at for name in feed.variable.waves for at in _columns(header, name, feed) or [None])
        for feed in feeds
        if any(name and names_source(label, name) for name in feed.variable.waves for label in header)
    }
    sizes = {feed.name: len(columns) for feed, columns in waves.items()}
    if waves and times:
        sizes["wave_times"] = len(times)
    if len(set(sizes.values())) > 1:
        numbers = listed(f"{name} has {size}" for name, size in sizes.items())
        raise LayoutError(f'the numbers of waves differ ({numbers}). Write "" for a wave without a column')
    return waves


def _columns(header: Sequence[str], name: str, feed: Feed) -> list[int | None]:
    """Find the columns that fit a name.

    With a *, the numbers in their names must show that they are in order.
    """
    fitting = [at for at, label in enumerate(header) if name and names_source(label, name)]
    if name and not fitting:
        raise LayoutError(f"there is no column {printable(name)}, which is a wave of {feed.name}")
    # The first may be a baseline without a number, as in bdi.pre.
    numbers = [[int(digits) for digits in re.findall(r"\d{1,9}", header[at])] for at in fitting]
    if numbers != sorted(numbers) or not all(numbers[1:]):
        raise LayoutError(
            f"the names of {listed(header[at] for at in fitting)} do not show that they stand in order of "
            f"time. List the waves of {feed.name} one by one"
        )
    return [*fitting]
