"""The whole estimate: find what the answer must be given, then raise k until memory ends."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from orderlib.errors import InputError
from orderlib.estimate.advice import Lead
from orderlib.estimate.ending import Ending, find_ending, has_memory, is_quiet
from orderlib.estimate.gamma import OrderFit
from orderlib.estimate.holes import hole_doubts, hole_notes, searchable_lag, too_few
from orderlib.estimate.jobs import Job, OrderJob, PluginJob, ScreenJob, Shard, ShareJob, run_job
from orderlib.estimate.links import AIMS
from orderlib.estimate.panel import Panel
from orderlib.estimate.pi import gamma_table, plugin_table
from orderlib.estimate.result import Findings, OrderResult, decide
from orderlib.estimate.settings import CAUSES, Cause, EstimatorSettings
from orderlib.estimate.shares.left_out import shares_from
from orderlib.estimate.split import check_enough, count_shards
from orderlib.estimate.summaries import possible_causes

Given = tuple[Cause, ...]
#: Runs jobs on a panel, and gives their results in the same order.
Runner = Callable[[Panel, Sequence[Job]], list[Any]]


def estimate(panel: Panel, settings: EstimatorSettings, threads: int = 1) -> OrderResult:
    """The search in this process."""
    return search(panel, settings, local_runner(settings, threads))


def local_runner(settings: EstimatorSettings, threads: int) -> Runner:
    """Runs jobs in this process, all of them on one panel. A spare thread starts the likeliest next job."""
    first: dict[int, Shard] = {}
    started: dict[Job, Future] = {}
    pool = ThreadPoolExecutor(threads)

    def run(panel: Panel, jobs: Sequence[Job]) -> list[Any]:
        def one(job: Job) -> object:
            # Only the first shard's terms are kept between jobs, which bounds the memory.
            shard = Shard(panel, settings, job.shard)
            return run_job(job, shard if job.shard else first.setdefault(0, shard))

        if threads == 1:
            return list(map(one, jobs))
        for job in [*jobs, *(_likely_after(jobs[0], settings) if len(jobs) == 1 else ())]:
            if job not in started:
                started[job] = pool.submit(one, job)
        if isinstance(jobs[0], ShareJob):
            wait(started.values())  # The search ends here, and no guess may run on behind it.
        return [started[job].result() for job in jobs]

    return run


def _likely_after(job: Job, settings: EstimatorSettings) -> list[Job]:
    if not isinstance(job, OrderJob):
        return []
    if job.k == 1 and not job.given and settings.given == "auto":
        return [ScreenJob()]
    return [
        OrderJob(job.k + 1, job.given, 0) if job.k < settings.max_order else ShareJob(job.k, job.given, True)
    ]


def search(panel: Panel, settings: EstimatorSettings, run: Runner) -> OrderResult:
    if settings.method == "plugin":
        return _published(panel, settings, run)
    if searchable_lag(panel, settings.horizon) < 2:
        raise too_few(panel)

    tests = _Tests(panel, settings, run)
    given = tests.find_causes() if settings.given == "auto" else settings.given
    if lacking := [cause for cause in given if cause not in possible_causes(panel)]:
        raise InputError(
            f"given names {lacking[0]}, but the data have no clock on which it varies. Leave it out, or "
            "give the steps their dates and times."
        )
    fits = tests.climb(given)
    ending = find_ending(fits)
    if ending.searched_lag < 2:
        raise too_few(panel)

    tested = fits[-2] if ending.kind == "unsearched" else fits[-1]
    short = (f"The data allow a search up to lag {ending.searched_lag} only. Longer memory would go unseen.",)
    remembered = [shards for shards in fits if has_memory(shards)]
    outlasts = ending.kind == "outlasts"
    losses = run(panel, [ShareJob(tested[0].k, given, outlasts)])[0]
    findings = Findings(
        table=gamma_table(fits, settings, panel.names, panel.steps // 2),
        ending=ending,
        shares=shares_from(losses, panel, None if outlasts else len(fits)),
        given=given,
        patients=panel.patients,
        steps=panel.steps,
        lead=_lead(panel, remembered[-1]) if remembered else None,
        doubts=hole_doubts(panel, remembered[-1]) if remembered else (),
        notes=short * (ending.searched_lag <= settings.max_order) + hole_notes(panel, tested) + panel.notes,
    )
    return decide(findings, settings)


def _lead(panel: Panel, shards: Sequence[OrderFit]) -> Lead:
    """Of the links that name a pair of variables and a lag, the one furthest above its noise level."""
    fit = max(shards, key=lambda fit: fit.excess.max())
    named = (fit.target >= 0) & (
        np.arange(fit.noise.shape[1]) != fit.noise.shape[1] - len(AIMS) + AIMS.index("slow")
    )
    lag, b = divmod(int(np.where(named, fit.correlation**2 - fit.noise, -np.inf).argmax()), named.shape[1])
    return Lead(panel.names[fit.source[lag, b]], fit.k + 1 + lag, panel.names[fit.target[lag, b]])


class _Tests:
    """Orders under causes, each tested once however often it is asked for."""

    def __init__(self, panel: Panel, settings: EstimatorSettings, run: Runner) -> None:
        self._panel, self._most, self._run = panel, settings.max_order, run
        self._done: dict[tuple[int, Given], list[OrderFit]] = {}

    def test(self, k: int, given: Given) -> list[OrderFit]:
        if (k, given) not in self._done:
            jobs = [OrderJob(k, given, shard) for shard in range(count_shards(self._panel))]
            self._done[k, given] = self._run(self._panel, jobs)
        return self._done[k, given]

    def climb(self, given: Given) -> list[list[OrderFit]]:
        """The fits of k = 1, 2, ... up to the first without memory, or else up to K."""
        fits = [self.test(1, given)]
        while len(fits) < self._most and has_memory(fits[-1]):
            fits.append(self.test(len(fits) + 1, given))
        return fits

    def is_enough(self, k: int, given: Given) -> bool:
        shards = self.test(k, given)
        return all(fit.searched_lag > k for fit in shards) and not has_memory(shards)

    def find_causes(self) -> Given:
        if find_ending([self.test(1, ())]).kind == "ends":
            return ()
        shares = self._run(self._panel, [ScreenJob()])[0]
        if "dynamics" in shares:
            # Patients who differ in their dynamics mostly settle at different levels too.
            shares = shares | {"level": shares.get("level", 0.0)}
        given = tuple(cause for cause in CAUSES if cause in shares)
        if has_memory(self.climb(given)[-1]):
            # The screen can miss a cause that the older steps nearly stand in for.
            if not self.is_enough(self._most, possible_causes(self._panel)):
                return given
            given = possible_causes(self._panel)
        elif find_ending(self.climb(given)).kind == "fades":
            return given
        k = len(fits := self.climb(given))
        # Without noise, a running sum gives away the step before the window. That step is the simpler answer.
        if given and k < self._most and fits[-1][0].determined and self.is_enough(k + 1, ()):
            return ()
        for cause in sorted(given, key=lambda cause: (shares.get(cause, 0.0), -CAUSES.index(cause))):
            without, k = tuple(each for each in given if each != cause), len(self.climb(given))
            # A weaker cause can often stand in for the strongest, which is still the one to name.
            if (without and cause == next(iter(shares), None)) or not self.is_enough(k, without):
                continue
            if is_quiet(self.test(k, without)) or not is_quiet(self.test(k, given)):
                given = without
        return given


def _published(panel: Panel, settings: EstimatorSettings, run: Runner) -> OrderResult:
    whole = panel.complete()
    check_enough(whole, settings)
    table = plugin_table(run(whole, [PluginJob(split) for split in range(settings.splits)]))
    notes = panel.notes
    if lost := panel.steps - whole.steps:
        notes += (f"The plugin method needs complete steps, so it left out {lost} that have a hole.",)
    ending = Ending("unsearched", 1, settings.horizon)
    shares = shares_from(run(whole, [ShareJob(settings.max_order, (), True)])[0], whole, None)
    return decide(Findings(table, ending, shares, (), whole.patients, whole.steps, notes=notes), settings)
