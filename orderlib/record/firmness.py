"""Finds the ranges of τ and of the ridge over which the estimated order stays the same."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from orderlib.estimate.rule import PUBLISHED_RIDGE
from orderlib.saved import Saved

if TYPE_CHECKING:
    from orderlib.estimate.result import OrderResult

#: The ridge is varied by this many powers of ten each way.
RIDGE_DECADES = 3

#: Halvings that place a change of order between two ridges: to about one part in a thousand.
HALVINGS = 11


class Band(Saved):
    """A range of one setting over which the answer is the same."""

    low: float
    high: float
    order: int | None


class Firmness(Saved):
    """How the order changes with each decision setting, the others held fixed. Bands are in order."""

    tau: tuple[Band, ...]
    ridge: tuple[Band, ...]

    @classmethod
    def of(cls, result: "OrderResult") -> "Firmness":
        return cls(tau=_tau_bands(result), ridge=_ridge_bands(result))


def _tau_bands(result: "OrderResult") -> tuple[Band, ...]:
    """Find the ranges of τ with the same order. It can change only where τ passes a value of Ω."""
    edges = sorted({0.0, 1.0, *(float(value) for value in result.omega if 1e-12 < value < 1 - 1e-12)})
    pieces = [
        Band(low=low, high=high, order=result.decide(tau=(low + high) / 2).order)
        for low, high in pairwise(edges)
    ]
    return _merge(pieces)


def _ridge_bands(result: "OrderResult") -> tuple[Band, ...]:
    def order_at(ridge: float) -> int | None:
        return result.decide(ridge=ridge).order

    low = high = result.ridge_factor
    if result.settings.ridge == "auto":
        # A chosen factor may be far below the paper's, and the reader should see both.
        low, high = 10 ** np.floor(np.log10(low)), max(high, PUBLISHED_RIDGE)
    grid = np.geomspace(low / 10**RIDGE_DECADES, high * 10**RIDGE_DECADES, 4 * RIDGE_DECADES + 1)
    grid = np.union1d(grid, result.ridge_factor)
    points = [(float(ridge), order_at(float(ridge))) for ridge in grid]
    return _merge([band for ends in pairwise(points) for band in _bisect(order_at, *ends, HALVINGS)])


def _bisect(
    order_at: Callable[[float], int | None],
    left: tuple[float, int | None],
    right: tuple[float, int | None],
    halvings: int,
) -> list[Band]:
    """Bands between two (ridge, order) points, halving on a log scale wherever the ends differ."""
    if left[1] == right[1] or halvings == 0:
        return [Band(low=left[0], high=right[0], order=left[1])]
    ridge = (left[0] * right[0]) ** 0.5
    middle = (ridge, order_at(ridge))
    return _bisect(order_at, left, middle, halvings - 1) + _bisect(order_at, middle, right, halvings - 1)


def _merge(pieces: Sequence[Band]) -> tuple[Band, ...]:
    bands = [pieces[0]]
    for piece in pieces[1:]:
        if piece.order == bands[-1].order:
            bands[-1] = Band(low=bands[-1].low, high=piece.high, order=piece.order)
        else:
            bands.append(piece)
    return tuple(bands)
