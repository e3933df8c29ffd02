"""Builds the table of Γ and derives Π from it. docs/reference/estimator.md lists the columns."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from orderlib.estimate.cells import SCANNED, Cell
from orderlib.estimate.order_test import OrderTest
from orderlib.estimate.settings import EstimatorSettings
from orderlib.panel.build import Panel

_INTEGERS, _NUMBERS = ("split", "k", "q", "b", "window", "lag"), ("gamma", "se", "noise", "p_value")
_SCHEMA = (
    dict.fromkeys(_INTEGERS, pl.Int64)
    | dict.fromkeys(_NUMBERS, pl.Float64)
    | dict.fromkeys(("direction", "test", "target", "source"), pl.String)
)
_COLUMNS = [
    "split",
    "shard",
    "k",
    "q",
    "b",
    "direction",
    "gamma",
    "se",
    "noise",
    "refined",
    "held_out",
    "window",
    "lag",
    "target",
    "source",
    "test",
    "p_value",
]


def gamma_table(
    tests: Sequence[OrderTest], settings: EstimatorSettings, panel: Panel, held_out: int
) -> pl.DataFrame:
    """Tabulate Γ. Order k implies every higher order, so the last test's cells are repeated for those."""
    rows = []
    for k in range(1, settings.max_order + 1):
        test = tests[min(k, len(tests)) - 1]
        scanned = list(_rows(test.scan.cells, k, test.k, settings.reach, panel))
        for split in range(settings.splits):
            learned = _rows(
                test.splits[split] if test.splits and k == test.k else (), k, k, settings.reach, panel
            )
            rows += [(split, *row) for row in (*scanned, *learned)]
    table = pl.DataFrame(rows, schema=_SCHEMA, orient="row")
    return _completed(table.with_columns(held_out=pl.lit(held_out, pl.Int64))).select(_COLUMNS)


def _rows(cells: Sequence[Cell], k: int, window: int, reach: int, panel: Panel) -> Iterator[tuple]:
    """Yield the rows of order k. The last q stands for all longer lags, and shows the strongest."""
    ranked = sorted(
        cells, key=lambda cell: (cell.rejects, cell.gamma - cell.critical if cell.rejects else cell.z)
    )
    names = (*panel.names, None)
    for (q, b), cell in {
        (min(cell.lag - k - 1, reach), cell.b): cell for cell in ranked if cell.lag > k
    }.items():
        error = cell.error if cell.is_learned else 2 * cell.error * np.hypot(cell.estimate, cell.error)
        direction = SCANNED[b] if not cell.is_learned else "state" if cell.target >= 0 else "random"
        numbers = (cell.gamma, error, cell.critical, cell.p_value)
        test = "learned" if cell.is_learned else "scan"
        yield (
            k,
            q,
            b + 1,
            window,
            cell.lag,
            *numbers,
            direction,
            test,
            names[cell.target],
            names[cell.source],
        )


def plugin_table(fits: Sequence[tuple[np.ndarray, int]]) -> pl.DataFrame:
    """Build the table from each split's Γ (K, Q + 1, B) and its number of held-out steps."""
    gamma = np.array([values for values, _ in fits])
    split, k, q, b = (index.ravel() for index in np.indices(gamma.shape))
    table = pl.DataFrame(
        {"split": split, "k": k + 1, "q": q, "b": b + 1, "gamma": gamma.ravel()}
    ).with_columns(
        direction=pl.lit("random"),
        se=pl.lit(None, dtype=pl.Float64),
        noise=pl.lit(0.0),
        held_out=pl.Series([rows for _, rows in fits]).gather(split),
    )
    return _completed(table).select(_COLUMNS[: _COLUMNS.index("window")])


def _completed(table: pl.DataFrame) -> pl.DataFrame:
    """Add the columns `shard` and `refined`, which programs that read stored tables expect."""
    return table.with_columns(shard=pl.lit(0, pl.Int64), refined=pl.lit(True)).sort("split", "k", "q", "b")


def leading_cells(table: pl.DataFrame, orders: int, cellwise: bool) -> tuple[np.ndarray, np.ndarray]:
    """For each k, return Γ and the critical value of the cell that sets Π, or is closest to significant.

    Splits that share their directions are pooled `cellwise`, by the weaker of the middle two. Others are
    pooled by the median of their leading cells.
    """
    gamma, noise = pl.col("gamma"), pl.col("noise")
    ranked = table.with_columns(
        rank=pl.when(gamma > noise).then(1 + gamma - noise).otherwise(gamma / (noise + 1e-300))
    )
    ranked = ranked.sort("rank", descending=True, maintain_order=True)
    if cellwise:
        ranked = ranked.filter(
            pl.int_range(pl.len()).over("k", "q", "b") == pl.len().over("k", "q", "b") // 2
        )
    leaders = (
        ranked.unique(["k"] if cellwise else ["k", "split"], keep="first")
        .group_by("k")
        .agg(gamma.median(), noise.median())
    )
    found = np.zeros((2, orders))
    found[:, leaders["k"].to_numpy() - 1] = leaders.select("gamma", "noise").to_numpy().T
    return np.maximum(found[0], 0.0), found[1]
