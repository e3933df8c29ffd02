"""The paper's tables, from the replications of a study."""

import polars as pl
from scipy.stats import binomtest

from orderlib.study.batches import PAPER

CELL = ["model", "patients", "steps", "method"]
#: The classes of k̂ − k₀. The first and the last take in everything beyond them.
ERRORS = {"≤-2": -2, "-1": -1, "0": 0, "+1": 1, "+2": 2, "≥+3": 3}

#: The share of k̂ = 2 that Ye, Zhu and Zhu report for their method, at N = 6, 12 and 18.
_PUBLISHED = [(0.98, 1.0, 1.0), (1.0, 0.98, 1.0), (0.91, 1.0, 1.0), (0.99, 1.0, 0.84), (0.726, 1.0, 1.0)]
PUBLISHED = {
    (model, patients, 450): share
    for model, shares in zip(PAPER, _PUBLISHED, strict=True)
    for patients, share in zip((6, 12, 18), shares, strict=True)
}


def summarise(replications: pl.DataFrame) -> pl.DataFrame:
    """A row per model, size and method. In the mean, MSE and errors, "not reached" counts as K + 1.

    `exact` and `wrong_exact` are shares of all replications, and null for a method that does not say.
    `sufficient_right` is null for such a method too, and for a model whose sufficient order is not scored.
    """
    beyond = pl.col("values").list.len().cast(pl.Int64) + 1
    order = pl.col("order").fill_null(beyond)
    error = order - pl.col("truth").fill_null(beyond)
    error_class = error.clip(min(ERRORS.values()), max(ERRORS.values()))
    wrong = ~pl.col("order_right")
    table = replications.group_by(CELL, maintain_order=True).agg(
        truth=pl.col("truth").first(),
        replications=pl.len(),
        right=pl.col("right").mean(),
        wrong_unwarned=(wrong & pl.col("order").is_not_null() & ~pl.col("warned")).mean(),
        not_reached=pl.col("order").is_null().mean(),
        mean=order.mean(),
        mse=(error**2).mean(),
        **{name: (error_class == value).mean() for name, value in ERRORS.items()},
        cpu_seconds=pl.col("seconds").mean(),
        exact=pl.col("exact").mean(),
        wrong_exact=pl.when(pl.col("exact").is_not_null()).then(pl.col("exact") & wrong).mean(),
        order_right=pl.col("order_right").mean(),
        sufficient_truth=pl.col("sufficient_truth").first(),
        sufficient_right=pl.col("sufficient_right").mean(),
        refused=pl.col("refusal").is_not_null().mean(),
    )
    bounds = []
    for name in ("right", *ERRORS):
        low, high = zip(*map(interval, table[name], table["replications"]), strict=True)
        bounds += [pl.Series(f"{name}_low", low), pl.Series(f"{name}_high", high)]
    published = [PUBLISHED.get(cell) for cell in table.select(CELL[:3]).iter_rows()]
    return table.with_columns(*bounds, published=pl.Series(published, dtype=pl.Float64))


def interval(share: float, count: int) -> tuple[float, float]:
    """Wilson's 95% interval."""
    found = binomtest(round(share * count), count).proportion_ci(method="wilson")
    return float(found.low), float(found.high)


def as_markdown(summary: pl.DataFrame) -> str:
    """The summary as a table that also reads well in a terminal."""
    head = ["model", "N × T", "method", "k₀", "runs", "right (95% interval)", "sufficient right"]
    head += ["exact", "wrong, exact", "paper", "mean", "MSE", *ERRORS]
    rows = [head] + [
        [
            row["model"],
            f"{row['patients']} × {row['steps']}",
            row["method"],
            str(row["truth"] or "> K"),
            str(row["replications"]),
            f"{row['right']:.3f} ({row['right_low']:.2f}-{row['right_high']:.2f})",
            *(
                "" if row[name] is None else f"{row[name]:.3f}"
                for name in ("sufficient_right", "exact", "wrong_exact", "published")
            ),
            f"{row['mean']:.2f}",
            f"{row['mse']:.3f}",
            *(f"{row[name]:.2f}" for name in ERRORS),
        ]
        for row in summary.iter_rows(named=True)
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows)


def mean_omega(replications: pl.DataFrame) -> pl.DataFrame:
    """The mean Ω curve of each cell whose method has one, as the list column `omega`."""
    curves = replications.filter(pl.col("statistic") == "Ω").with_columns(
        k=pl.int_ranges(pl.col("values").list.len())
    )
    means = (
        curves.explode("values", "k").group_by(*CELL, "k", maintain_order=True).agg(pl.col("values").mean())
    )
    return means.group_by(CELL, maintain_order=True).agg(omega="values")
