"""What is remembered: which past variable, at which lag, informs which part of the next state.

A regression of the next state on K steps is fitted on one half of the patients. Each column of the history
(one variable at one lag) is then left out with every term that it enters, and the regression is solved
again. The column's share is the part of the other half's squared error that it had removed. The same is
done for the size of the errors, which finds memory in the variance.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from orderlib.estimate.basis import tame_outliers
from orderlib.estimate.panel import standardise
from orderlib.report.design import LEAST_VARIANCE, Design
from orderlib.report.evidence import Saved
from orderlib.report.sample import Sample, standard_error

Kind = Literal["level", "spread"]

#: Standard errors that a share must pass. A held-out gain's ratio is about half the t of a coefficient.
NOISE_MULTIPLIER = 2.5
#: Smaller shares are of no use to a reader, however many rows make them detectable.
LEAST_SHARE: dict[Kind, float] = {"level": 0.001, "spread": 0.005}
#: The sizes of errors are cut off at this many times their mean.
SIZE_CLIP = 3.0
#: A variable that has one value in this share of the steps has no spread apart from its level.
RESTING = 0.4


class Link(Saved):
    """Memory above noise. Lag 1 is the step just before the target, so order k covers lags 1…k."""

    source: str
    lag: int
    target: str
    kind: Kind
    share: float
    noise: float


@dataclass(frozen=True, eq=False)
class Shares:
    """For each column of the history and each target: its share, and the level that it must pass."""

    share: np.ndarray
    noise: np.ndarray
    fitted: np.ndarray  #: its share in the rows that were fitted


def find_links(sample: Sample) -> tuple[Link, ...]:
    """Every share above its noise level, the strongest first."""
    names = sample.panel.state_names + sample.panel.action_names
    links = [
        Link(
            source=names[column % len(names)],
            lag=column // len(names) + 1,
            target=names[target],
            kind=kind,
            share=shares.share[column, target],
            noise=shares.noise[column, target],
        )
        for kind, shares in held_out_shares(sample).items()
        for column, target in np.argwhere(shares.share > shares.noise).tolist()
    ]
    return tuple(sorted(links, key=lambda link: -link.share))


def held_out_shares(sample: Sample) -> dict[Kind, Shares]:
    """The shares in the level of each target and in its spread, over both held-out halves."""
    x = standardise(tame_outliers(sample.panel.x))
    design, targets = Design(sample, x, sample.max_order), x[sample.ends, : sample.targets]
    resting = (targets == np.median(targets, axis=0)).mean(axis=0) >= RESTING
    levels, spreads = [], []
    for fit, held in (sample.halves, sample.halves[::-1]):
        level, errors = leave_out(design, targets, fit, held)
        sizes = np.minimum(np.abs(errors), SIZE_CLIP * np.abs(errors[fit]).mean(axis=0))
        # Where a variable rests at one value, as meals do at 0, an error's size is only the forecast itself.
        sizes[:, resting] = 0
        levels.append(level)
        spreads.append(leave_out(design, sizes, fit, held)[0])
    return {"level": _pool("level", *levels), "spread": _pool("spread", *spreads)}


def leave_out(design: Design, targets: np.ndarray, fit: slice, held: slice) -> tuple[Shares, np.ndarray]:
    """The shares in the rows `held`, and the errors of the whole regression in all rows."""
    targets = design.centre(targets)
    share, noise, fitted = np.zeros((3, design.past.shape[1], targets.shape[1]))
    errors = np.empty_like(targets)
    for j, terms in enumerate(design.screen(targets, fit)):
        x = design.matrix(terms)
        p = design.inverse(x[fit])
        beta = p @ (x[fit].T @ targets[fit, j])
        errors[:, j] = targets[:, j] - x @ beta
        # Forcing the coefficients g to zero moves all of them by P[:, g] P[g, g]⁻¹ β[g]: no refit is needed.
        moves = [p[:, g] @ np.linalg.solve(p[np.ix_(g, g)], beta[g]) for g in design.positions(terms)]
        loss_without = (errors[:, [j]] + x @ np.column_stack(moves)) ** 2
        gain = loss_without - errors[:, [j]] ** 2
        scale = np.maximum(loss_without[held].mean(axis=0), LEAST_VARIANCE)
        share[:, j] = gain[held].mean(axis=0) / scale
        noise[:, j] = NOISE_MULTIPLIER * standard_error(gain[held]) / scale
        fitted[:, j] = gain[fit].mean(axis=0) / np.maximum(loss_without[fit].mean(axis=0), LEAST_VARIANCE)
    return Shares(share, noise, fitted), errors


def _pool(kind: Kind, first: Shares, second: Shares) -> Shares:
    noise = np.maximum(np.hypot(first.noise, second.noise) / 2, LEAST_SHARE[kind])
    fitted = (first.fitted + second.fitted) / 2
    # Where the halves' patients differ, a column can offset an error of extrapolation by luck. Such a gain
    # is not memory, and it is absent from the rows that were fitted.
    return Shares(np.minimum((first.share + second.share) / 2, fitted), noise, fitted)
