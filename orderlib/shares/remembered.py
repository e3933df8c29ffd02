"""Finds which past variables, at which lags, help to predict each next state."""

from dataclasses import dataclass
from typing import Literal

from scipy.special import chdtri

from orderlib.regression.cross_fit import CrossFit
from orderlib.regression.history import History
from orderlib.regression.window import FALSE_TERM
from orderlib.shares.design import Design

Kind = Literal["level", "spread"]

#: Smaller shares are of no use to a reader, however many rows make them detectable.
_LEAST_SHARE: dict[Kind, float] = {"level": 0.001, "spread": 0.005}


@dataclass(frozen=True)
class Remembered:
    """A past variable that informs a next state. Lag 1 is the step just before it."""

    source: str
    lag: int
    target: str
    kind: Kind  #: whether it informs the state's mean or its spread
    share: float  #: of the squared error that there would be without it
    noise: float  #: the share that it had to pass


def find_remembered(
    history: History, state: int, design: Design, fit: CrossFit, order: int, kind: Kind
) -> list[Remembered]:
    """Leave out each lagged variable with all its terms, and measure the rise in held-out error."""
    (used,) = design.up_to([order], design.found)
    entering = {cell for cells, is_used in zip(design.cells, used, strict=True) if is_used for cell in cells}
    cells = sorted(cell for cell in entering if cell[0] < history.width)
    subsets = [used & [cell not in each for each in design.cells] for cell in cells]
    whole, *errors = fit.losses([used, *subsets]).sum(axis=1, dtype=float)
    level = FALSE_TERM / (order * history.width * history.panel.p)
    noise = max(float(chdtri(1, level)) / fit.targets.shape[1], _LEAST_SHARE[kind])
    return [
        Remembered(history.names[source], lag, history.names[state], kind, float(1 - whole / error), noise)
        for (source, lag), error in zip(cells, errors, strict=True)
        if whole < (1 - noise) * error
    ]
