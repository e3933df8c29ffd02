"""The search and its rivals, as cached tasks."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from orderlib.cohort.settings import variable_key
from orderlib.errors import InputError
from orderlib.estimate.jobs import Job
from orderlib.estimate.panel import Panel
from orderlib.estimate.result import OrderResult
from orderlib.estimate.search import Runner, search
from orderlib.estimate.settings import EstimatorSettings
from orderlib.flows.execution.parallel import Shared, run_cached, workers
from orderlib.flows.execution.terminal import Tally, progress
from orderlib.preparation.averaging import check_averaging
from orderlib.preparation.late_actions import late_actions
from orderlib.rivals.compare import MethodResult, as_method_result, not_run, others, variant_settings
from orderlib.settings import Settings
from orderlib.tasks import estimate
from orderlib.tasks.cohort import Prepared
from orderlib.tasks.workspace.cache import Cache


@dataclass
class Fitter:
    """Runs the methods as cached tasks. All their rounds share one copy of each panel."""

    cache: Cache
    _panels: dict[str, Shared] = field(default_factory=dict)

    def estimate(self, prepared: Prepared, settings: Settings, label: str) -> OrderResult:
        """The order, with what is to be said of memory that the preparation made."""
        with progress(label) as tally:
            run = self._runner(settings, tally)
            result = search(prepared.panel, settings, run, workers())
            result = check_averaging(result, prepared.last_readings, run)
        shifts = {variable.name: variable.shift for variable in settings.all_variables()}
        late = late_actions(
            result.shares.remembered,
            prepared.panel.action_names,
            lambda name: f"set {variable_key(name)}.shift = {shifts[name] + 1}",
        )
        return result.remarked(warnings=late)

    def find_order(self, panel: Panel, settings: EstimatorSettings, label: str) -> OrderResult:
        with progress(label) as tally:
            return search(panel, settings, self._runner(settings, tally), workers())

    def _runner(self, settings: EstimatorSettings, tally: Tally) -> Runner:
        def run(panel: Panel, jobs: Sequence[Job]) -> list[Any]:
            data, code = panel.digest(), estimate.fit_code()
            calls = {estimate.fit_key(data, settings, job): (settings, job, code) for job in jobs}
            return run_cached(estimate.fit, calls, self.cache, tally, self._share(data, panel))

        return run

    def run_rivals(self, panel: Panel, settings: Settings) -> tuple[MethodResult, ...]:
        """The other methods. Variants of our own share its cached fits, so a new τ refits none of them."""
        data, results, calls = panel.digest(), [], {}
        for name in others(settings):
            if variant := variant_settings(settings, name):
                try:
                    results.append(as_method_result(self.find_order(panel, variant, f"Fitting {name}")))
                except InputError as refusal:
                    results += not_run(name, settings, refusal)
            else:
                calls[estimate.rival_key(data, settings, name)] = (settings, name, estimate.rival_code())
        with progress("Running the other rivals") as tally:
            for found in run_cached(estimate.rival, calls, self.cache, tally, self._share(data, panel)):
                results += found
        return tuple(results)

    def _share(self, panel_digest: str, panel: Panel) -> list[Shared]:
        return [self._panels.setdefault(panel_digest, Shared(panel))]
