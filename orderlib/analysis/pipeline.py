"""Analyses a cohort, from its files to its record. The library and the commands differ only in the runner."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from orderlib.analysis.names import run_name
from orderlib.analysis.preparation import LastReadings, check_averaging, late_actions, outcomes_in_action_rows
from orderlib.analysis.rewarded import logged_decisions
from orderlib.cohort.counts import CohortSummary
from orderlib.cohort.packed import Packed
from orderlib.cohort.pipeline import RunJobs, build_cohort, one_by_one
from orderlib.cohort.reading import read_packed
from orderlib.cohort.settings import variable_key
from orderlib.cohort.sources import Source, files_digest, find_sources
from orderlib.cohort.step_table import Cohort
from orderlib.decisions.comparison import compare
from orderlib.decisions.logged import Logged
from orderlib.errors import InputError
from orderlib.estimate.result import OrderResult
from orderlib.estimate.search import estimate, suited
from orderlib.export.columns import check_columns, with_columns
from orderlib.jobs import Runner
from orderlib.panel.build import Panel
from orderlib.record.pseudonyms import discreet, real_path, recorded_cohort, recorded_settings
from orderlib.record.run import RunRecord, build_record
from orderlib.rivals.compare import compare_methods
from orderlib.settings import Settings, idle_settings, is_code
from orderlib.state.recorded import Recorded
from orderlib.state.scores import StateSection, score_state
from orderlib.state.selection import Timing, cohort_outcome, select


class CohortRunner(Runner):
    """A runner that also reads files and resamples their events."""

    def read(self, sources: dict[str, Source], settings: Settings) -> Packed:
        """Read the events of the sources, which are keyed by their digests."""
        with discreet(settings):
            return read_packed(list(sources.values()), settings)

    def resampler(self, settings: Settings) -> RunJobs:
        """Return the function that runs the resampling jobs, one for each group of patients."""
        return one_by_one


@dataclass(frozen=True, eq=False)
class Prepared:
    """A cohort that is ready to be fitted."""

    summary: CohortSummary
    panel: Panel
    last_readings: LastReadings | None
    #: The actions that are known from their stamps to precede readings of their own step.
    timed_actions: tuple[str, ...]
    recorded: Recorded  #: with each action beside the state that was complete before it
    timing: Timing
    logged: Logged | None = None  #: if decisions are to be compared

    @classmethod
    def of(cls, cohort: Cohort, settings: Settings) -> "Prepared":
        warnings = (*cohort.summary.warnings, *idle_settings(settings))
        summary = cohort.summary.model_copy(update={"warnings": warnings})
        timed = (*cohort.early_actions, *cohort.leaking_shifts)
        panel, timing = cohort.panel(settings), Timing.of(cohort, settings)
        recorded = Recorded.of_cohort(cohort.paired(timing.moved), settings)
        return cls(summary, panel, LastReadings.of(cohort, settings), timed, recorded, timing)


def analyse_cohort(path: Path, settings: Settings, runner: CohortRunner, label: str = "Fitting") -> RunRecord:
    """Read and resample the files, estimate the order, select the state and build the run's record."""
    sources = sources_by_digest(path, settings)
    events = runner.read(sources, _with_reward(settings)[0])
    with _naming(path):
        prepared = resample(events, settings, runner)
        del events
        outcome = cohort_outcome(prepared.recorded, settings)
        result, state = find_order_and_state(prepared, outcome, settings, runner, label)
        decisions = None
        if prepared.logged:
            with runner.progress("Comparing decisions"):
                decisions = compare(prepared.logged, state.definition if state else None, settings, runner)
            result = result.remarked(warnings=decisions.warnings)
        rivals = compare_methods(prepared.panel, result, runner) if settings.compare else ()
    return runner.call(
        "record",
        build_record,
        result,
        name=run_name(path, settings),
        cohort=recorded_cohort(prepared.summary, path, settings),
        settings=recorded_settings(settings),
        data_digest=files_digest(sources),
        panel=prepared.panel,
        rivals=rivals,
        state=state,
        decisions=decisions,
    )


def sources_by_digest(path: Path, settings: Settings) -> dict[str, Source]:
    with discreet(settings):
        return {source.digest(): source for source in find_sources(real_path(path), settings)}


def resample(events: Packed, settings: Settings, runner: CohortRunner) -> Prepared:
    settings, added = _with_reward(settings)
    with discreet(settings):
        cohort = build_cohort(events, settings, run=runner.resampler(settings))
        check_columns(events, cohort, added)
        logged = logged_decisions(events, cohort, settings) if settings.decisions else None
        return replace(Prepared.of(cohort, settings), logged=logged)


def _with_reward(settings: Settings) -> tuple[Settings, dict[str, str]]:
    if not settings.decisions:
        return settings, {}
    return with_columns(settings, None if is_code(settings.reward) else settings.reward, settings.terminal)


def find_order(prepared: Prepared, settings: Settings, runner: Runner) -> OrderResult:
    """Estimate the order, and warn where the preparation of the data may have inflated it."""
    result = check_averaging(estimate(prepared.panel, settings, runner), prepared.last_readings, runner)
    shifts = {variable.name: variable.shift for variable in settings.all_variables()}

    def remedy(name: str) -> str:
        return f"set {variable_key(name)}.shift = {shifts[name] + 1}"

    # Moving a timed action later would pair it with a state that was read wholly after it.
    untimed = [name for name in prepared.panel.action_names if name not in prepared.timed_actions]
    late = late_actions(result.shares.remembered, untimed, remedy)
    outcomes = outcomes_in_action_rows(result.shares, prepared.panel, shifts, remedy)
    return result.remarked(warnings=[*late, *outcomes])


def find_order_and_state(
    prepared: Prepared, outcome: tuple[str, ...], settings: Settings, runner: Runner, label: str = "Fitting"
) -> tuple[OrderResult, StateSection | None]:
    """Where four fifths of the patients are too few to select a state, the result gets a note instead."""
    runner = suited(runner, prepared.panel)
    selecting = partial(select, prepared.recorded, outcome, settings, prepared.timing)
    # The state's search has patients of its own, so it can use the cores while the order's waits on one job.
    with runner.progress(label), runner.aside(selecting) as selected:
        result = find_order(prepared, settings, runner)
        try:
            selection = selected()
        except InputError as refusal:
            return result.remarked(notes=[f"No state was selected. {refusal.safe}"]), None
    with runner.progress("Scoring the state"):
        return result, score_state(
            selection, result.sufficient_order, settings.longest_lag, settings.seed, runner
        )


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Prefix the cohort's path to an error that concerns the data as a whole, not one file."""
    try:
        yield
    except InputError as fault:
        if str(path) in fault.safe:
            raise
        raise InputError(f"{path}: {fault}", safe=f"{path}: {fault.safe}") from None
