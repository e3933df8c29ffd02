"""Holds the share of forecast error that older steps would remove, and derives the sufficient order."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from orderlib.panel.build import Panel
from orderlib.shares.losses import StateShares
from orderlib.shares.remembered import Remembered


@dataclass(frozen=True, eq=False)
class Shares:
    """What each length of history leaves out, as `OrderResult.shares`. NaN is unknown.

    Attributes:
        states: The names of the p states, including any that the estimate did not use.
        level: An array (3, K, p) with the share of the squared forecast error, and the lower and upper end of
            its 95% interval.
        spread: The same for a forecast of the error's size.
        error: An array (K, p) of held-out root mean squared errors after k steps, in each state's own unit.
        baseline: An array (p,) of the same errors with no history.
        remembered: Which past variable informs which state, strongest first. Each link has `source`, `lag`,
            `target`, `kind` ("level" or "spread"), `share` and `noise`.
        rows: The largest number of steps behind any share.
        by_patient: True if the intervals are over patients, and False if they are over stretches of time.
    """

    states: tuple[str, ...]  #: the p states as they were given, with those that the estimate did not use
    level: np.ndarray  #: of the squared error
    spread: np.ndarray  #: of the squared error in forecasting the error's size
    error: np.ndarray  #: (K, p) held-out root mean squared error after k steps, in the variable's own unit
    baseline: np.ndarray  #: (p,) the same with no history
    remembered: tuple[Remembered, ...]  #: the strongest first
    rows: int  #: the most steps behind any share
    by_patient: bool  #: whether the interval is over patients, or else over pieces of time

    @classmethod
    def of(cls, panel: Panel, measured: Sequence[StateShares]) -> "Shares":
        by_name = dict(zip(panel.state_names, measured, strict=True))
        parts = [by_name.get(name, StateShares.unknown(len(measured[0].error))) for name in panel.offered]
        level, spread, error, baseline = (
            np.stack([getattr(part, name) for part in parts], axis=-1)
            for name in ("level", "spread", "error", "baseline")
        )
        remembered = sorted(
            (link for part in parts for link in part.remembered), key=lambda link: -link.share
        )
        fullest = max(parts, key=lambda part: part.rows)
        return cls(
            panel.offered, level, spread, error, baseline, tuple(remembered), fullest.rows, fullest.by_patient
        )

    def sufficient_order(self, tolerance: float) -> int | None:
        """The least k at which no state's share is above `tolerance`."""
        return first_within(self.level[0], tolerance)

    def sufficient_range(self, tolerance: float) -> tuple[int | None, int | None]:
        """The same for the lower ends of the intervals, and for the upper ends."""
        return first_within(self.level[1], tolerance), first_within(self.level[2], tolerance)


def first_within(shares: np.ndarray, tolerance: float) -> int | None:
    """The first k of a table (K, p) that has some share, and none above `tolerance`."""
    within = ~np.isnan(shares).all(axis=1) & ~(shares > tolerance).any(axis=1)
    return int(within.argmax()) + 1 if within.any() else None
