"""What is remembered: which past variable, at which lag, informs which part of the next state.

A regression of the next state on K steps is fitted on one half of the patients. Each column of the history
(one variable at one lag) is then left out with every term that it enters, and the regression is solved
again. The column's share is the part of the other half's squared error that it had removed. The same is
done for the size of the errors, which finds memory in the variance.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from orderlib.diagnostics.sample import Sample, standard_error
from orderlib.diagnostics.terms import LEAST_VARIANCE, Design
from orderlib.estimate.panel import standardise
from orderlib.saved import Saved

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
    """For each column of the history and each target, as arrays (columns, targets)."""

    share: np.ndarray  #: its share in the held-out rows
    se: np.ndarray
    fitted: np.ndarray  #: its share in the rows that were fitted


def find_links(samples: list[Sample]) -> tuple[Link, ...]:
    """Every share above its noise level, the strongest first."""
    names = samples[0].panel.state_names + samples[0].panel.action_names
    folds = [fold for sample in samples for fold in _folds(sample)]
    links = []
    for kind, least in LEAST_SHARE.items():
        share, noise = pool([fold[kind] for fold in folds])
        noise = np.maximum(noise, least)
        for column, j in np.argwhere(share > noise).tolist():
            older, source = divmod(column, len(names))
            links.append(
                Link(
                    source=names[source],
                    lag=older + 1,
                    target=names[j],
                    kind=kind,
                    share=share[column, j],
                    noise=noise[column, j],
                )
            )
    return tuple(sorted(links, key=lambda link: -link.share))


def pool(folds: list[Shares]) -> tuple[np.ndarray, np.ndarray]:
    """The mean share over held-out halves, and its noise level.

    Two halves hold all the rows, so further splits steady the share and do not lower the noise.
    """
    held_out = np.mean([fold.share for fold in folds], axis=0)
    fitted = np.mean([fold.fitted for fold in folds], axis=0)
    se = np.sqrt(np.mean([fold.se**2 for fold in folds], axis=0) / 2)
    # Where the halves' patients differ, a column can offset an error of extrapolation by luck. Such a gain
    # is not memory, and it is absent from the rows that were fitted.
    return np.minimum(held_out, fitted), NOISE_MULTIPLIER * se


def leave_out(design: Design, targets: np.ndarray, fit: slice, held: slice) -> tuple[Shares, np.ndarray]:
    """The shares in the rows `held`, and the errors of the whole regression in all rows."""
    targets = design.centre(targets)
    share, se, fitted = np.zeros((3, design.past.shape[1], targets.shape[1]))
    errors = np.empty_like(targets)
    for j, terms in enumerate(design.screen(targets, fit)):
        x = design.matrix(terms)
        p = np.linalg.inv(design.gram(x[fit]))
        beta = p @ (x[fit].T @ targets[fit, j])
        errors[:, j] = targets[:, j] - x @ beta
        # Forcing the coefficients g to zero moves all of them by P[:, g] P[g, g]⁻¹ β[g]: no refit is needed.
        moves = [p[:, g] @ np.linalg.solve(p[np.ix_(g, g)], beta[g]) for g in design.positions(terms)]
        loss_without = (errors[:, [j]] + x @ np.column_stack(moves)) ** 2
        gain = loss_without - errors[:, [j]] ** 2
        scale = np.maximum(loss_without[held].mean(axis=0), LEAST_VARIANCE)
        share[:, j] = gain[held].mean(axis=0) / scale
        se[:, j] = standard_error(gain[held]) / scale
        fitted[:, j] = gain[fit].mean(axis=0) / np.maximum(loss_without[fit].mean(axis=0), LEAST_VARIANCE)
    return Shares(share, se, fitted), errors


def _tame_outliers(x: np.ndarray) -> np.ndarray:
    """Shrink values far outside a column's bulk, one to one."""
    low, high = np.quantile(x, [0.01, 0.99], axis=0)
    width = np.where(high > low, high - low, np.ptp(x, axis=0) + 1.0)
    inside = np.clip(x, low - width / 2, high + width / 2)
    return inside + np.sign(x - inside) * width / 4 * np.log1p(4 * np.abs(x - inside) / width)


def _folds(sample: Sample) -> Iterator[dict[Kind, Shares]]:
    """With each half held out in turn, the shares in the level of each target and in its spread."""
    x = standardise(_tame_outliers(sample.panel.x))
    design, targets = Design(sample, x, sample.max_order), x[sample.ends, : sample.targets]
    resting = (targets == np.median(targets, axis=0)).mean(axis=0) >= RESTING
    for fit, held in (sample.halves, sample.halves[::-1]):
        level, errors = leave_out(design, targets, fit, held)
        sizes = np.minimum(np.abs(errors), SIZE_CLIP * np.abs(errors[fit]).mean(axis=0))
        # Where a variable rests at one value, as meals do at 0, an error's size is only the forecast itself.
        sizes[:, resting] = 0
        yield {"level": level, "spread": leave_out(design, sizes, fit, held)[0]}
