"""The whole estimate: find what the answer must be given, then raise k until memory ends."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from orderlib.errors import InputError
from orderlib.estimate.advice import Lead
from orderlib.estimate.ending import Ending, find_ending, has_memory, is_quiet
from orderlib.estimate.gamma import OrderFit
from orderlib.estimate.holes import hole_doubts, hole_notes, searchable_lag, too_few
from orderlib.estimate.jobs import Fit, Job, OrderJob, PluginJob, ScreenJob, ShareJob
from orderlib.estimate.links import AIMS
from orderlib.estimate.pi import gamma_table, plugin_table
from orderlib.estimate.result import Findings, OrderResult, decide
from orderlib.estimate.settings import CAUSES, Cause, EstimatorSettings
from orderlib.estimate.shares.left_out import shares_from
from orderlib.estimate.split import check_enough, count_shards
from orderlib.estimate.summaries import possible_causes
from orderlib.jobs import Runner
from orderlib.panel.build import Panel

Given = tuple[Cause, ...]
#: Runs jobs on a panel, and gives their results in the same order.
Run = Callable[[Panel, Sequence[Job]], list[Any]]
#: On a panel of fewer values, a job is over before a second core could save any time.
_WORTH_GUESSING = 50_000


def estimate(panel: Panel, settings: EstimatorSettings, runner: Runner | None = None) -> OrderResult:
    """Where the runner has several cores, the spare ones get the likeliest next jobs. No number changes."""
    runner = runner or Runner()
    cores = runner.cores

    def run(panel: Panel, jobs: Sequence[Job]) -> list[Any]:
        return runner.run(panel, [Fit.of(job, settings) for job in jobs])

    if settings.method == "plugin":
        return _published(panel, settings, run)
    if searchable_lag(panel, settings.horizon) < 2:
        raise too_few(panel)

    tests = _Tests(panel, settings, run, cores if panel.x.size >= _WORTH_GUESSING else 1)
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
    losses = tests.results([ShareJob(tested[0].k, given, outlasts)])[0]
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

    def __init__(self, panel: Panel, settings: EstimatorSettings, run: Run, cores: int) -> None:
        self._panel, self._most, self._run, self._cores = panel, settings.max_order, run, cores
        self._done: dict[Job, Any] = {}

    def results(self, jobs: Sequence[Job], likely: Sequence[Job] = ()) -> list[Any]:
        """Cores that `jobs` would leave idle take the first of the `likely` ones."""
        if batch := [job for job in jobs if job not in self._done]:
            batch += [job for job in likely if job not in self._done][: -len(batch) % self._cores]
            self._done.update(zip(batch, self._run(self._panel, batch), strict=True))
        return [self._done[job] for job in jobs]

    def _jobs(self, k: int, given: Given) -> list[Job]:
        return [OrderJob(k, given, shard) for shard in range(count_shards(self._panel))]

    def test(self, k: int, given: Given, likely: Sequence[Job] = ()) -> list[OrderFit]:
        return self.results(self._jobs(k, given), likely)

    def climb(self, given: Given) -> list[list[OrderFit]]:
        """The fits of k = 1, 2, ... up to the first without memory, or else up to K."""
        fits: list[list[OrderFit]] = []
        while not fits or (len(fits) < self._most and has_memory(fits[-1])):
            higher = [job for k in range(len(fits) + 2, self._most + 1) for job in self._jobs(k, given)]
            fits.append(self.test(len(fits) + 1, given, higher))
        return fits

    def is_enough(self, k: int, given: Given, likely: Sequence[Job] = ()) -> bool:
        shards = self.test(k, given, likely)
        return all(fit.searched_lag > k for fit in shards) and not has_memory(shards)

    def find_causes(self) -> Given:
        if find_ending([self.test(1, (), [ScreenJob()])]).kind == "ends":
            return ()
        shares = self.results([ScreenJob()])[0]
        if "dynamics" in shares:
            # Patients who differ in their dynamics mostly settle at different levels too.
            shares = shares | {"level": shares.get("level", 0.0)}
        given = tuple(cause for cause in CAUSES if cause in shares)
        if has_memory(self.climb(given)[-1]):
            # The screen can miss a cause that the older steps nearly stand in for.
            if not self.is_enough(
                self._most, possible_causes(self._panel), [ShareJob(self._most, given, True)]
            ):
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
            if without and cause == next(iter(shares), None):
                continue
            if not self.is_enough(k, without, [ShareJob(k, given, False)]):
                continue
            if is_quiet(self.test(k, without)) or not is_quiet(self.test(k, given)):
                given = without
        return given


def _published(panel: Panel, settings: EstimatorSettings, run: Run) -> OrderResult:
    whole = panel.complete()
    check_enough(whole, settings)
    table = plugin_table(run(whole, [PluginJob(split) for split in range(settings.splits)]))
    notes = panel.notes
    if lost := panel.steps - whole.steps:
        notes += (f"The plugin method needs complete steps, so it left out {lost} that have a hole.",)
    ending = Ending("unsearched", 1, settings.horizon)
    shares = shares_from(run(whole, [ShareJob(settings.max_order, (), True)])[0], whole, None)
    return decide(Findings(table, ending, shares, (), whole.patients, whole.steps, notes=notes), settings)
