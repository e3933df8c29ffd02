"""Simulating and estimating one batch of replications."""

import time
from dataclasses import dataclass

import polars as pl

from orderlib.estimate.search import estimate
from orderlib.estimate.settings import EstimatorSettings
from orderlib.panel.build import Panel, build_panel
from orderlib.rivals.compare import MethodResult, as_method_result, run_method, variant_settings
from orderlib.simulate.models import simulate
from orderlib.study.batches import Batch
from orderlib.study.scoring import is_right, true_order

SCHEMA = pl.Schema(
    {
        "model": pl.String(),
        "patients": pl.Int64(),
        "steps": pl.Int64(),
        "method": pl.String(),
        "seed": pl.Int64(),
        "truth": pl.Int64(),  # null where the right answer is "not reached"
        "order": pl.Int64(),
        "exact": pl.Boolean(),  # null for a rival, which does not say
        "given": pl.List(pl.String()),
        "right": pl.Boolean(),
        "warned": pl.Boolean(),
        "statistic": pl.String(),
        "values": pl.List(pl.Float64()),
        "seconds": pl.Float64(),
    }
)


@dataclass(frozen=True)
class _Answer:
    result: MethodResult
    exact: bool | None = None
    given: tuple[str, ...] = ()


def run_batch(batch: Batch) -> pl.DataFrame:
    """A row per replication and result, at the default settings with one split, as in the paper."""
    rows = []
    for seed in batch.seeds:
        settings = EstimatorSettings(splits=1, seed=seed)
        data = simulate(batch.model, batch.patients, batch.steps, seed)
        started = time.thread_time()
        answers = _answers(build_panel(data.states, data.actions, data.context), settings, batch.method)
        seconds = time.thread_time() - started
        rows += [
            {
                "model": batch.model,
                "patients": batch.patients,
                "steps": batch.steps,
                "method": each.result.name,
                "seed": seed,
                "truth": true_order(batch.model, settings.max_order),
                "order": each.result.order,
                "exact": each.exact,
                "given": list(each.given),
                "right": is_right(batch.model, settings.max_order, each.result.order, each.exact, each.given),
                "warned": each.result.warned,
                "statistic": each.result.statistic,
                "values": list(each.result.values),
                "seconds": seconds,
            }
            for each in answers
        ]
    return pl.DataFrame(rows, schema=SCHEMA)


def _answers(panel: Panel, settings: EstimatorSettings, method: str) -> list[_Answer]:
    if variant := variant_settings(settings, method):
        found = estimate(panel, variant)
        return [_Answer(as_method_result(found), found.exact, found.given)]
    return [_Answer(result) for result in run_method(panel, settings, method)]
