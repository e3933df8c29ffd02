"""Runs the whole estimate: raises k until the tests pass, first unadjusted and then with adjustments."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from orderlib.errors import InputError
from orderlib.estimate.advice import Lead
from orderlib.estimate.cells import Cell
from orderlib.estimate.gamma_table import gamma_table, plugin_table
from orderlib.estimate.learned import RANDOM_DIRECTIONS, LearnJob
from orderlib.estimate.order_test import NEAR_MISS, ROWS_TO_SEE, Ending, OrderTest, find_ending
from orderlib.estimate.plugin import PluginJob, check_enough
from orderlib.estimate.result import Findings, OrderResult, decide
from orderlib.estimate.scan import Scan, ScanJob
from orderlib.estimate.settings import EstimatorSettings
from orderlib.estimate.shortfalls import (
    hole_warnings,
    long_work_notice,
    searchable_lag,
    shortfall_notes,
    too_few,
)
from orderlib.jobs import Job, Runner
from orderlib.panel.build import Panel
from orderlib.phrases import joined
from orderlib.regression.adjustments import Adjustment, possible_adjustments
from orderlib.regression.folds import sample
from orderlib.regression.history import Term
from orderlib.shares.choice import ChoiceJob
from orderlib.shares.design import Dependence
from orderlib.shares.left_out import Shares
from orderlib.shares.losses import ShareJob

Given = tuple[Adjustment, ...]
#: On a panel of fewer values, a job is over before a second core could save any time.
_WORTH_SHARING = 30_000
#: Work that can be done state by state is cut into so many jobs.
_JOBS = 4


def estimate(panel: Panel, settings: EstimatorSettings, runner: Runner | None = None) -> OrderResult:
    """Estimate the order. The numbers do not depend on the runner, or on how many cores it has."""
    runner = runner or Runner()
    if settings.method == "plugin":
        return decide(_published(panel, settings, runner), settings)
    if notice := long_work_notice(panel, settings, runner.cores):
        runner.tell(notice)
    return decide(_Search(panel, settings, runner).findings(), settings)


def plain_dependence(panel: Panel, settings: EstimatorSettings, runner: Runner) -> Dependence:
    """Run the tests with no adjustment, on one split, and return the dependence that they find."""
    search = _Search(panel, settings.model_copy(update={"splits": 1}), runner)
    return search.plain().dependence(search.sample.depth)


def suited(runner: Runner, panel: Panel) -> Runner:
    """A small panel's jobs take turns. They are mostly Python, so threads would only wait for one another."""
    return runner if panel.x.size >= _WORTH_SHARING else runner.on_one_core()


@dataclass(frozen=True, eq=False)
class Account:
    """The tests of k = 1, 2, ... under one set of adjustments, up to the first that passes or to K."""

    tests: list[OrderTest]

    @property
    def ending(self) -> Ending:
        return find_ending(self.tests)

    @property
    def given(self) -> Given:
        return self.tests[0].scan.job.given

    def dependence(self, depth: np.ndarray) -> Dependence:
        """Collect the terms that the tests found, from which the forecasts are built."""
        job, kind = self.tests[-1].scan.job, self.ending.kind
        fits = [(test.k, test.scan.next_state) for test in self.tests if test.scan.next_state]
        p = len(fits[0][1].known)
        means, spreads = ([list[Term]() for _ in range(p)] for _ in range(2))
        known, determined = np.zeros((p, len(depth)), dtype=bool), np.full(p, np.inf)
        for k, fit in fits:
            # An older value that is missing removes no error, so the rows must have it, if enough do.
            usable = (fit.known.sum(axis=1) >= ROWS_TO_SEE) | (k == 1)
            known[usable] = False
            known[np.ix_(usable, depth >= k)] = fit.known[usable]
            determined[fit.determined] = np.minimum(determined[fit.determined], k)
            for j in range(p):
                means[j] += fit.mean_terms[j]
                spreads[j] += fit.spread_terms[j]
        for j, term in (each for test in self.tests for each in test.scan.older):
            means[j] += [term] if term.lag <= job.k or kind == "outlasts" else []
        return Dependence(
            origin=repr(job),
            given=job.given,
            seed=job.seed,
            max_order=job.max_order,
            horizon=job.horizon,
            order=job.k,
            outlasts=kind == "outlasts",
            ends=kind == "ends",
            measurable=job.k - 1 if self.ending.searched_lag == job.k else job.max_order,
            known=known,
            determined=determined,
            mean_terms=means,
            spread_terms=spreads,
        )


class _Search:
    def __init__(self, panel: Panel, settings: EstimatorSettings, runner: Runner) -> None:
        self.panel, self.settings, self.runner = panel, settings, suited(runner, panel)
        self.sample = sample(panel, settings.seed)
        self._scans: dict[ScanJob, Scan] = {}

    def findings(self) -> Findings:
        panel, settings = self.panel, self.settings
        if settings.given != "auto" and (lacking := set(settings.given) - set(possible_adjustments(panel))):
            raise _impossible(min(lacking))
        plain = self.plain()
        account = self.choose(plain)
        if account.ending.searched_lag < 2:
            raise InputError(
                f"Too few steps to test even order 1 given {joined(account.given)}: there are "
                f'{panel.steps} usable steps. Set given = "auto", or add patients.'
            )
        account, shares, plain_shares = self.measure(account, plain)
        tests, ending = account.tests, account.ending
        rejected = [test for test in tests if test.rejected]
        lead = rejected[-1].leader() if rejected else None
        p_values = np.full(settings.max_order, np.nan)
        p_values[: len(tests)] = [test.p_value for test in tests]
        return Findings(
            table=gamma_table(tests, settings, panel, self.sample.steps // 2),
            ending=ending,
            shares=shares,
            plain_shares=plain_shares,
            p_values=p_values,
            plain_p_value=plain.tests[0].p_value,
            given=account.given,
            has_actions=bool(panel.action_names),
            patients=panel.patients,
            steps=panel.steps,
            lead=Lead(panel.names[lead.source], lead.lag, panel.names[lead.target]) if lead else None,
            doubts=hole_warnings(panel, rejected[-1]) if rejected else (),
            notes=shortfall_notes(panel, self.sample, tests, settings.max_order) + panel.notes,
            cautions=panel.warnings,
        )

    def run(self, jobs: Sequence[Job]) -> list[Any]:
        return self.runner.run(self.panel, jobs) if jobs else []

    def scan(self, k: int, given: Given) -> Scan:
        """Spare cores take the next orders, which are likely to be asked for."""
        settings, cores = self.settings, self.runner.cores
        orders = range(k, min(k + cores, settings.max_order + 1))
        jobs = [ScanJob(each, given, settings.max_order, settings.reach, settings.seed) for each in orders]
        if jobs[0] not in self._scans:
            self._scans.update(zip(jobs, self.run(jobs), strict=True))
        return self._scans[jobs[0]]

    def learn(self, scan: Scan) -> list[list[Cell]]:
        """Run the learned test on each split, along every testable state and in the random directions."""
        directions = self._directions(scan)
        groups = _groups(directions, _JOBS if self.panel.x.size >= _WORTH_SHARING else 1)
        found = self.run([LearnJob(scan, self.settings.splits, group, len(directions)) for group in groups])
        return [[cell for cells in split for cell in cells] for split in zip(*found, strict=True)]

    def _directions(self, scan: Scan) -> list[int]:
        states = np.unique(scan.next_state.owners).tolist() if scan.next_state and scan.cells else []
        count = self.settings.directions or RANDOM_DIRECTIONS * (len(states) > 1)
        return [*states, *range(self.panel.p, self.panel.p + count * bool(states))]

    def climb(self, given: Given, highest: int | None = None) -> Account:
        """An order passes only if the scan finds nothing, and then the learned test finds nothing either."""
        tests: list[OrderTest] = []
        while not tests or (len(tests) < (highest or self.settings.max_order) and tests[-1].rejected):
            test = OrderTest(self.scan(len(tests) + 1, given))
            tests.append(test if test.rejected else OrderTest(test.scan, self.learn(test.scan)))
        return Account(tests)

    def plain(self) -> Account:
        if searchable_lag(self.sample, self.settings.longest_lag) >= 2:
            account = self.climb(())
            if account.ending.searched_lag >= 2:
                return account
        raise too_few(self.sample)

    def choose(self, plain: Account) -> Account:
        if self.settings.given != "auto":
            return self.climb(self.settings.given) if self.settings.given else plain
        if len(plain.tests) == 1 and not plain.tests[0].rejected:
            return plain
        (given,) = self.run([ChoiceJob(plain.dependence(self.sample.depth))])
        # A lone adjustment is kept only if it saves a step, so the plain order need not be tried with it.
        highest = len(plain.tests) - 1 if len(given) == 1 and not plain.tests[-1].rejected else None
        adjusted = self.climb(given, highest) if given else plain
        if highest and adjusted.tests[-1].rejected:
            return plain
        for name in reversed(given if adjusted.ending.kind in ("ends", "few rows") else ()):
            # Where the order still passes clearly without an adjustment, the simpler account stands.
            fewer = tuple(each for each in adjusted.given if each != name)
            if fewer and OrderTest(self.scan(len(adjusted.tests), fewer)).p_value > NEAR_MISS:
                adjusted = min(self.climb(fewer), adjusted, key=lambda account: len(account.tests))
        # Adjustments must save a step where the plain tests pass, and must not blur an end or a search.
        idle = not plain.tests[-1].rejected and len(adjusted.tests) >= len(plain.tests)
        blurs = plain.ending.kind == "ends" != adjusted.ending.kind
        return plain if idle or blurs or adjusted.ending.kind == "unsearched" else adjusted

    def measure(self, account: Account, plain: Account) -> tuple[Account, Shares, Shares]:
        """Measure the shares with and without adjustments, and fit the learned cells that could set Π."""
        groups, depth = _groups(range(self.panel.p), _JOBS), self.sample.depth
        found = {each: each.dependence(depth) for each in (account, plain)}
        jobs: dict[Any, Job] = {
            (each, g): ShareJob(found[each], g, each is account) for each in found for g in groups
        }
        for test in account.tests:
            if not test.splits and (leader := test.leader()):
                among = len(self._directions(test.scan))
                jobs[test] = LearnJob(test.scan, self.settings.splits, (leader.target,), among, for_pi=True)
        done = dict(zip(jobs, self.run(list(jobs.values())), strict=True))
        tests = [OrderTest(test.scan, done.get(test, test.splits)) for test in account.tests]
        shares = (
            Shares.of(self.panel, [state for g in groups for state in done[each, g]])
            for each in (account, plain)
        )
        return Account(tests), next(shares), next(shares)


def _groups(items: Sequence[int], most: int) -> list[tuple[int, ...]]:
    return [tuple(each.tolist()) for each in np.array_split(items, most) if len(each)]


def _impossible(adjustment: str) -> InputError:
    lacks, cure = {
        "duration": ("no state with few values", "declare a category"),
        "spacing": ("no irregular visits", 'set step = "row" and give the visits their times'),
    }.get(adjustment, ("no clock times from which to compute it", "give the steps their dates and times"))
    return InputError(f"given names {adjustment}, but the data have {lacks}. Leave it out, or {cure}.")


def _published(panel: Panel, settings: EstimatorSettings, runner: Runner) -> Findings:
    """Compute the paper's Γ, with the unadjusted shares and p-values of the same steps."""
    whole = panel.complete()
    check_enough(whole, settings)
    fits = EstimatorSettings(
        **settings.model_dump(include={"learner", "max_order", "reach", "directions", "seed"})
    )
    table = plugin_table(runner.run(whole, [PluginJob(split, fits) for split in range(settings.splits)]))
    plain = settings.model_copy(update={"given": (), "splits": 1, "directions": None})
    found, ending = _Search(whole, plain, runner).findings(), Ending("unsearched", 1, settings.longest_lag)
    notes = panel.notes
    if lost := panel.steps - whole.steps:
        notes += (f"The plugin method needs complete steps, so it left out {lost} with a missing value.",)
    return replace(found, table=table, ending=ending, doubts=(), notes=notes)
