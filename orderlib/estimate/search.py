"""The whole estimate: find what the answer must be given, then raise k until memory ends."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

from orderlib.errors import InputError
from orderlib.estimate.ending import Ending, find_ending, has_memory
from orderlib.estimate.gamma import OrderFit
from orderlib.estimate.holes import hole_doubts, hole_notes, searchable_lag, too_few
from orderlib.estimate.jobs import Job, OrderJob, PluginJob, ScreenJob, Shard, run_job
from orderlib.estimate.panel import Panel
from orderlib.estimate.pi import gamma_table, plugin_table
from orderlib.estimate.result import Findings, OrderResult, decide
from orderlib.estimate.settings import CAUSES, Cause, EstimatorSettings
from orderlib.estimate.split import check_enough, count_shards
from orderlib.estimate.summaries import possible_causes

#: Runs jobs on a panel, and gives their results in the same order.
Runner = Callable[[Panel, Sequence[Job]], list[Any]]
#: A summary of the past that explains this share of an error is memory itself, even if no lag shows it.
NOTABLE_SHARE = 0.01


def estimate(panel: Panel, settings: EstimatorSettings, threads: int = 1) -> OrderResult:
    """The search in this process."""
    latest: dict[int, Shard] = {}

    def run(panel: Panel, jobs: Sequence[Job]) -> list[Any]:
        def one(job: Job) -> object:
            # Only the first shard's terms are kept between jobs, which bounds the memory.
            shard = Shard(panel, settings, job.shard)
            return run_job(job, shard if job.shard else latest.setdefault(0, shard))

        if threads == 1 or len(jobs) == 1:
            return list(map(one, jobs))
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(one, jobs))

    return search(panel, settings, run)


def search(panel: Panel, settings: EstimatorSettings, run: Runner) -> OrderResult:
    if settings.method == "plugin":
        return _published(panel, settings, run)
    if searchable_lag(panel, settings.horizon) < 2:
        raise too_few(panel)

    @cache
    def test(k: int, given: tuple[Cause, ...]) -> list[OrderFit]:
        return run(panel, [OrderJob(k, given, shard) for shard in range(count_shards(panel))])

    def climb(given: tuple[Cause, ...]) -> list[list[OrderFit]]:
        fits = [test(1, given)]
        while len(fits) < settings.max_order and has_memory(fits[-1]):
            fits.append(test(len(fits) + 1, given))
        return fits

    def ends_by(k: int, given: tuple[Cause, ...]) -> bool:
        return all(fit.searched_lag > k for fit in test(k, given)) and not has_memory(test(k, given))

    shares = run(panel, [ScreenJob()])[0] if settings.given == "auto" else {}
    if "dynamics" in shares:
        # Patients who differ in their dynamics mostly settle at different levels too.
        shares = {"level": 0.0} | shares
    given = tuple(each for each in CAUSES if each in shares) if settings.given == "auto" else settings.given
    if lacking := [cause for cause in given if cause not in possible_causes(panel)]:
        raise InputError(
            f"given names {lacking[0]}, but the data have no clock on which it varies. Leave it out, or "
            "give the steps their dates and times."
        )
    fits = climb(given)
    if settings.given == "auto" and has_memory(fits[-1]):
        # The screen can miss a cause that the older steps nearly stand in for.
        wider = possible_causes(panel)
        if ends_by(len(fits), wider):
            given, fits = wider, climb(wider)
    if settings.given == "auto" and not has_memory(fits[-1]):
        for cause in sorted(reversed(given), key=lambda cause: shares.get(cause, 0.0)):
            without = tuple(each for each in given if each != cause)
            is_memory = cause in ("level", "dynamics") and shares.get(cause, 0.0) >= NOTABLE_SHARE
            if not is_memory and ends_by(len(fits), without):
                given = without
        fits = climb(given)
    ending = find_ending(fits)
    if ending.searched_lag < 2:
        raise too_few(panel)

    tested = fits[-2] if ending.kind == "unsearched" else fits[-1]
    remembered = [shards for shards in fits if has_memory(shards)]
    findings = Findings(
        table=gamma_table(fits, settings, panel.names, panel.steps // 2),
        ending=ending,
        given=given,
        patients=panel.patients,
        steps=panel.steps,
        doubts=hole_doubts(panel, remembered[-1]) if remembered else (),
        notes=hole_notes(panel, tested) + panel.notes,
    )
    return decide(findings, settings)


def _published(panel: Panel, settings: EstimatorSettings, run: Runner) -> OrderResult:
    whole = panel.complete()
    check_enough(whole, settings)
    table = plugin_table(run(whole, [PluginJob(split) for split in range(settings.splits)]))
    notes = panel.notes
    if lost := panel.steps - whole.steps:
        notes += (f"The plugin method needs complete steps, so it left out {lost} that have a hole.",)
    ending = Ending("unsearched", 1, settings.horizon)
    return decide(Findings(table, ending, (), whole.patients, whole.steps, notes=notes), settings)
