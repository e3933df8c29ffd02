"""How memory ends: with a clear drop, by fading into noise, or out of the data's sight."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from orderlib.estimate.gamma import OrderFit
from orderlib.estimate.links import AIMS, NEAR_MISS

#: Memory that fades sinks under the noise level a little at a time. At an end, the last link stands CLEAR
#: times above its noise level. A fall by less than DROP from one lag to the next is gradual.
CLEAR, DROP = 1.5, 3.0
#: After a gradual fall, chance can lift a last link that far, so it must stand higher. A fall by less than
#: SAME_LINK is none: one late link stands as high at every shorter order.
CLEAR_AFTER_SINKING, SAME_LINK = 2.25, 1.15
#: The last link's own pair of variables is one test, not many, so this t at the next lag is enough.
SAME_PAIR_T = 2.0
#: With fewer rows, a correlation of 0.2 would go unseen, so no end can be seen either.
ROWS_TO_SEE = 400

Kind = Literal["ends", "unclear", "fades", "outlasts", "unsearched", "few rows"]


@dataclass(frozen=True)
class Ending:
    kind: Kind
    lag: int  #: the longest lag with memory above noise; 1 if there is none
    searched_lag: int


def has_memory(shards: Sequence[OrderFit]) -> bool:
    """Whether Π(k) > 0."""
    return bool(np.median([fit.excess.max(initial=0.0) for fit in shards]) > 0)


def is_quiet(shards: Sequence[OrderFit]) -> bool:
    """Whether no link even comes close to counting."""
    return bool(np.mean([_is_quiet(fit) for fit in shards]) > 0.5)


def find_ending(fits: Sequence[Sequence[OrderFit]]) -> Ending:
    """`fits` runs over k = 1, 2, ... to the first order without memory, or else to K."""
    last, k = fits[-1], len(fits)
    searched = min(fit.searched_lag for fit in last)
    if has_memory(last):
        return Ending("outlasts", int(np.median([_longest_lag(fit) for fit in last])), searched)
    if searched == k:
        return Ending("unsearched", k, k)
    if np.median([fit.rows.max() for fit in last]) < ROWS_TO_SEE:
        return Ending("few rows", k, searched)
    earlier, before = (fits[-back] if k >= back else [None] * len(last) for back in (3, 2))
    drops = [_drops(*orders) for orders in zip(earlier, before, last, strict=True)]
    if np.mean(drops) > 0.5:
        return Ending("ends", k, searched)
    fades = k > 2 and np.mean([_sinks(*pair) for pair in zip(*fits[-3:-1], strict=True)]) > 0.5
    return Ending("fades" if fades else "unclear", k, searched)


def _aimed(cells: np.ndarray, name: str) -> np.ndarray:
    return cells[..., AIMS.index(name) - len(AIMS)]


def _longest_lag(fit: OrderFit) -> int:
    """The slow direction averages over many lags, so it tells of none."""
    above = np.median(fit.gamma, axis=0) > fit.noise
    _aimed(above, "slow")[1:] = False
    return fit.k + 1 + int(np.flatnonzero(above.any(axis=1)).max(initial=0))


def _is_quiet(fit: OrderFit) -> bool:
    return not np.any(fit.correlation**2 > NEAR_MISS * fit.noise)


def _leader(fit: OrderFit) -> tuple[int, int]:
    return divmod(int(fit.excess.argmax()), fit.noise.shape[1])


def _standing(fit: OrderFit) -> float:
    """How many times the leading link stands above its noise level."""
    return float(abs(fit.correlation[_leader(fit)]) / np.sqrt(fit.noise[_leader(fit)]))


def _sinks(earlier: OrderFit, later: OrderFit) -> bool:
    """Whether the last link is weak, and follows one at a shorter lag that is not much stronger."""
    first, second = _leader(earlier), _leader(later)
    last = abs(later.correlation[second])
    gradual = np.any(earlier.correlation[0] ** 2 > earlier.noise[0])
    return bool(gradual and _standing(later) < CLEAR and abs(earlier.correlation[first]) < DROP * last)


def _drops(earlier: OrderFit | None, before: OrderFit | None, after: OrderFit) -> bool:
    size = np.abs(after.correlation)
    if not _is_quiet(after):
        return False
    if before is None:
        return True
    lag, b = _leader(before)
    last = abs(before.correlation[lag, b])
    if not np.any(before.correlation[0] ** 2 > before.noise[0]):
        return False
    same = (after.target[0] == before.target[lag, b]) & (after.source[0] == before.source[lag, b])
    same &= np.arange(len(same)) == b
    _aimed(same[None], "own")[:] = True
    goes_on = same & (size[0] > SAME_PAIR_T * after.error[0]) & (size[0] > last / DROP**2)
    sinking = earlier is not None and SAME_LINK < _standing(earlier) / _standing(before) < DROP
    return bool(_standing(before) > (CLEAR_AFTER_SINKING if sinking else CLEAR) and not goes_on.any())
