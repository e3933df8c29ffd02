"""Simulating and estimating one batch of replications."""

import time

import polars as pl

from orderlib.errors import InputError
from orderlib.estimate.search import estimate
from orderlib.estimate.settings import EstimatorSettings
from orderlib.panel.build import Panel, build_panel
from orderlib.rivals.compare import MethodResult, as_method_result, not_run, run_method, variant_settings
from orderlib.simulate.models import simulate
from orderlib.study.batches import Batch
from orderlib.study.scoring import Answer, score, true_order, true_sufficient_order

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
        "order_right": pl.Boolean(),  # some models demand more of `right`, or less
        "sufficient_truth": pl.Int64(),  # null where it is not scored
        "sufficient_order": pl.Int64(),
        "sufficient_right": pl.Boolean(),  # null for a rival, and where it is not scored
        "markov": pl.String(),
        "refusal": pl.String(),
    }
)


def run_batch(batch: Batch) -> pl.DataFrame:
    """A row per replication and result, at the default settings with one split, as in the paper."""
    rows, total_steps = [], batch.patients * batch.steps
    for seed in batch.seeds:
        settings = EstimatorSettings(splits=1, seed=seed)
        data = simulate(batch.model, batch.patients, batch.steps, seed)
        started = time.thread_time()
        spacing = None if data.spacing is None else list(data.spacing)
        panel = build_panel(data.states, data.actions, data.context, spacing=spacing)
        answers = _answers(panel, settings, batch.method)
        seconds = time.thread_time() - started
        rows += [
            {
                "model": batch.model,
                "patients": batch.patients,
                "steps": batch.steps,
                "method": result.name,
                "seed": seed,
                "truth": true_order(batch.model, settings.max_order),
                "order": result.order,
                "exact": answer.exact,
                "given": list(answer.given),
                "warned": result.warned,
                "statistic": result.statistic,
                "values": list(result.values),
                "seconds": seconds,
                "sufficient_truth": true_sufficient_order(batch.model, total_steps),
                "sufficient_order": answer.sufficient_order,
                "markov": answer.markov,
                "refusal": result.refusal,
                **score(batch.model, total_steps, settings.max_order, answer),
            }
            for result, answer in answers
        ]
    return pl.DataFrame(rows, schema=SCHEMA)


def _answers(panel: Panel, settings: EstimatorSettings, method: str) -> list[tuple[MethodResult, Answer]]:
    variant = variant_settings(settings, method)
    try:
        if variant is None:
            return [(result, Answer(result.order)) for result in run_method(panel, settings, method)]
        found = estimate(panel, variant)
    except InputError as refusal:
        refused = Answer(exact=None if variant is None else False, text=str(refusal), refused=True)
        return [(result, refused) for result in not_run(method, settings, refusal)]
    answer = Answer(
        found.order, found.exact, found.given, found.sufficient_order, found.markov, found.verdict
    )
    return [(as_method_result(found), answer)]
