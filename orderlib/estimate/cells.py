"""Treats each cell of Γ as a hypothesis test. This is the one place that decides if older steps matter."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr, stdtrit

#: The probability of rejecting the true order, over all lags, directions and both tests.
SIGNIFICANCE = 0.002
#: The scan's directions. The learned test's follow them: one for each state, then the random ones.
SCANNED = ("level", "own", "slow", "curve", "spread", "switch")


@dataclass(frozen=True)
class Cell:
    """The test of one direction at one older lag. If it pools lags, `lag` is the leading or the longest."""

    b: int  #: the direction's number, from 0
    lag: int
    estimate: float  #: a conditional correlation in the scan; in the learned test, a share of squared error
    error: float  #: its standard error
    weight: float  #: its part of the significance level, which allows for all that was tried to find it
    target: int = -1  #: the state, or −1 for several
    source: int = -1  #: the older variable, or −1 for several
    degrees: float = np.inf  #: of the t distribution

    @property
    def is_learned(self) -> bool:
        return self.b >= len(SCANNED)

    @property
    def z(self) -> float:
        return (self.estimate if self.is_learned else abs(self.estimate)) / self.error

    @property
    def p_value(self) -> float:
        """The Bonferroni-corrected p-value: two-sided for a correlation, one-sided for a fall in error."""
        return min(float(stdtr(self.degrees, -self.z)) * (2 - self.is_learned) / self.weight, 1.0)

    @property
    def gamma(self) -> float:
        return self.estimate if self.is_learned else self.estimate**2

    @property
    def critical(self) -> float:
        """The Γ above which the p-value is below the significance level."""
        least = -float(stdtrit(self.degrees, SIGNIFICANCE * self.weight / (2 - self.is_learned))) * self.error
        return least if self.is_learned else least**2

    @property
    def rejects(self) -> bool:
        return self.p_value < SIGNIFICANCE


def weight_of(tests: int, nearest: bool, lags: int) -> float:
    """Return a test's part of the significance level: equal by direction, and half to the nearest lag."""
    return 1 / (len(SCANNED) + 1) / max(tests, 1) / (2 if nearest else 2 * max(lags - 1, 1))


def median_split(splits: Sequence[Sequence[Cell]]) -> list[Cell]:
    """Take each learned cell from the split with the median evidence, or the weaker of the middle two."""
    return [
        sorted(versions, key=lambda cell: -cell.z)[len(versions) // 2]
        for versions in zip(*splits, strict=True)
    ]
