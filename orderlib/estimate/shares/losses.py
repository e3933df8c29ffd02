"""Squared errors of the next state after k steps and after all steps, summed by patient."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from orderlib.estimate.regressors.future import predict_future
from orderlib.estimate.regressors.least_squares import Span, squares
from orderlib.estimate.regressors.regress import Regressor
from orderlib.estimate.regressors.window import MOST_SWITCH_LEVELS, Steps, Window
from orderlib.estimate.settings import Cause
from orderlib.estimate.shares.older import Extension, Older, older_steps, row_losses
from orderlib.estimate.shares.remembered import Memory, find_memories
from orderlib.panel.build import Panel

#: A share needs this many rows beyond the regression's terms.
LEAST_SHARE_ROWS = 100
#: With fewer patients than this, their series are cut into as many pieces of time as the second number.
LEAST_PATIENTS, PIECES = 5, 12
#: The size of an error is cut off at this many times its mean.
SIZE_CLIP = 3.0
#: A variable that has one value in this share of the steps has no spread apart from its level.
RESTING = 0.4
#: Rows with holes in older steps are passed over as long as this many remain, or else half.
_PLENTY = 2_000


@dataclass(frozen=True, eq=False)
class Losses:
    """Arrays (2, K, p, units): errors of the level, then of the spread. They are 0 where unknown."""

    short: np.ndarray  #: after k steps
    long: np.ndarray  #: after all steps, on the same rows
    rows: np.ndarray  #: (2, K, p)
    terms: np.ndarray  #: (2, K, p) how many more terms the long regression has
    variance: np.ndarray  #: (p,) with no history, in the unit of the losses
    unit: np.ndarray  #: (p,) that unit's square root, in the variable's own
    by_patient: bool  #: whether the units are patients, or else pieces of time
    memories: tuple[Memory, ...]


@dataclass(frozen=True, eq=False)
class _Short:
    """The regression on k steps, with a row per target."""

    losses: np.ndarray
    used: np.ndarray  #: the number of terms
    known: np.ndarray
    determined: np.ndarray


def measure_losses(
    steps: Steps, top: int, given: Sequence[Cause], orders: int, horizon: int, outlasts: bool
) -> Losses:
    """Curves are sought in the last `top` steps, where the search saw memory, and beyond if it `outlasts`."""
    panel, p = steps.panel, steps.panel.p
    # Rows with little history would water the shares down, so only the half with the most is used.
    deep = max(top, min(horizon, int(np.median(steps.depth[steps.depth > 0]))))

    def regressors() -> Iterator[Regressor]:
        regressor = None
        for k in range(1, top + 1):
            yield (regressor := Regressor(Window(steps, k, given, horizon, deep), regressor))

    spans, futures = [], []
    for regressor in regressors():
        targets, owner = _level_targets(regressor.window)
        futures.append(future := predict_future(regressor, boost=False))
        if len(owner) > p:
            regressor.bend(targets, future.known[owner])
        spans.append((regressor.span, len(regressor.curved)))
    levels, settled = [], np.zeros(p, dtype=bool)
    for k, ((span, taken), future) in enumerate(zip(spans, futures, strict=True), start=1):
        # A curve of the newer steps that was only found later is no merit of the older ones.
        if late := [curve.terms for curve in regressor.curved[taken:] if curve.lag <= k]:
            span.add(np.vstack(late))
        settled, known = (
            settled | future.determined,
            _judged([each.known for each in futures[k - 1 :]])[owner],
        )
        levels.append(_Short(*row_losses(span, targets, known), known, settled[owner]))
    del spans, futures
    window = regressor.window
    units, by_patient = _units(panel, window.rows)
    older = older_steps(regressor, horizon, outlasts, of_spread=False)
    level, errors = _compare(regressor, older, targets, owner, levels, orders, units)
    memories = find_memories(regressor, targets, known, owner, "level")

    sizes = _sizes(window, errors[np.searchsorted(owner, np.arange(p))], future.known)
    sizes[settled] = 0
    spreads = []
    for regressor in regressors():
        regressor.bend(sizes, future.known)
        spreads.append(_Short(*row_losses(regressor.span, sizes, future.known), future.known, settled))
    older = older_steps(regressor, horizon, outlasts, of_spread=True)
    spread, _ = _compare(regressor, older, sizes, np.arange(p), spreads, orders, units)
    memories += find_memories(regressor, sizes, future.known, np.arange(p), "spread")

    plain, free = Span(len(window.rows)).residuals(targets, known)
    unit = [
        1.0 if name in panel.categories else panel.scale[j] * steps.columns[j].spread
        for j, name in enumerate(panel.state_names)
    ]
    short, long, rows, terms = map(np.array, zip(level, spread, strict=True))
    variance = np.bincount(owner, squares(plain) / np.maximum(free, 1))
    return Losses(short, long, rows, terms, variance, np.array(unit), by_patient, tuple(memories))


def _compare(
    longest: Regressor,
    older: Older,
    targets: np.ndarray,
    owner: np.ndarray,
    shorts: Sequence[_Short],
    orders: int,
    units: np.ndarray,
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The first four fields of `Losses` for these targets, and their errors after all steps."""
    p, count = owner.max() + 1, units.max() + 1
    short, long = np.zeros((2, orders, p, count))
    rows, terms = np.zeros((2, orders, p))
    for k in range(1, orders + 1):
        fit = shorts[min(k, len(shorts)) - 1]
        if k == 1 or (k <= len(shorts) and not np.array_equal(fit.known, shorts[k - 2].known)):
            extension = Extension(longest.span, older, targets, fit.known, owner, p)
            after, all_used = extension.losses(np.inf)
        before, used = (fit.losses, fit.used) if k <= len(shorts) else extension.losses(k)
        judged = longest.window.count(k + 1)
        for i, j in enumerate(owner):
            known = np.count_nonzero(fit.known[i, :judged])
            if known - all_used[i] >= LEAST_SHARE_ROWS and targets[i].any():
                rest = before if fit.determined[i] else after
                short[k - 1, j] += np.bincount(units[:judged], before[i, :judged], count)
                long[k - 1, j] += np.bincount(units[:judged], rest[i, :judged], count)
                rows[k - 1, j], terms[k - 1, j] = known, all_used[i] - used[i]
    return (short, long, rows, terms), extension.left


def _judged(masks: Sequence[np.ndarray]) -> np.ndarray:
    """Each state's rows, out of those of windows k, k + 1, ...: a hole in an older step would hide its worth.

    So the rows must have the older steps too, for as many of them as leave enough rows.
    """
    known = masks[0].copy()
    enough = np.minimum(_PLENTY, known.sum(axis=1) / 2)
    for older in masks[1:]:
        affordable = (known & older).sum(axis=1) >= enough
        known[affordable] &= older[affordable]
    return known


def _units(panel: Panel, rows: np.ndarray) -> tuple[np.ndarray, bool]:
    patients, unit = np.unique(panel.patient[rows], return_inverse=True)
    if len(patients) >= LEAST_PATIENTS:
        return unit, True
    return np.argsort(np.argsort(rows)) * PIECES // len(rows), False


def _level_targets(window: Window) -> tuple[np.ndarray, np.ndarray]:
    """Each state, or for a category an indicator of each common value; and the state of each row."""
    steps, tables = window.steps, []
    for name, column in zip(steps.panel.state_names, steps.columns, strict=False):
        values = np.arange(1, MOST_SWITCH_LEVELS + 1)[: column.level.max(), None]
        table = column.level == values if name in steps.panel.categories else column.value[None]
        tables.append(window.at(table, 0))
    owner = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
    return np.vstack(tables, dtype=np.float32), owner


def _sizes(window: Window, errors: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The errors' sizes. Where a variable mostly rests, as meals do at 0, that is only its forecast again."""
    sizes, panel = np.abs(errors), window.steps.panel
    sizes = np.minimum(
        sizes, SIZE_CLIP * sizes.sum(axis=1, keepdims=True) / np.maximum(known.sum(axis=1, keepdims=True), 1)
    )
    for j, (name, column) in enumerate(zip(panel.state_names, window.steps.columns, strict=False)):
        if (
            name in panel.categories
            or np.bincount(column.level)[1:].max(initial=0) >= RESTING * column.known.sum()
        ):
            sizes[j] = 0
    return sizes.astype(np.float32)
