"""Simulating and estimating one batch of replications."""

import time

import polars as pl

from orderlib.estimate.panel import build_panel
from orderlib.estimate.settings import EstimatorSettings
from orderlib.rivals.compare import run_method
from orderlib.simulate.models import MODELS, simulate
from orderlib.study.batches import Batch

SCHEMA = pl.Schema(
    {
        "model": pl.String(),
        "patients": pl.Int64(),
        "steps": pl.Int64(),
        "method": pl.String(),
        "seed": pl.Int64(),
        "truth": pl.Int64(),  # null where the right answer is "not reached"
        "order": pl.Int64(),
        "warned": pl.Boolean(),
        "statistic": pl.String(),
        "values": pl.List(pl.Float64()),
        "seconds": pl.Float64(),
    }
)


def run_batch(batch: Batch) -> pl.DataFrame:
    """A row per replication and result, at the default settings with one split, as in the paper."""
    rows = []
    for seed in batch.seeds:
        settings = EstimatorSettings(splits=1, seed=seed)
        order = MODELS[batch.model].order
        truth = order if order is not None and order <= settings.max_order else None
        data = simulate(batch.model, batch.patients, batch.steps, seed)
        started = time.thread_time()
        results = run_method(build_panel(data.states, data.actions, data.context), settings, batch.method)
        seconds = time.thread_time() - started
        cell = (batch.model, batch.patients, batch.steps)
        rows += [
            (
                *cell,
                each.name,
                seed,
                truth,
                each.order,
                each.warned,
                each.statistic,
                list(each.values),
                seconds,
            )
            for each in results
        ]
    return pl.DataFrame(rows, schema=SCHEMA, orient="row")
