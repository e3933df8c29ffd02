"""Runs the rival methods, and sets every method's answer side by side in one table."""

from collections.abc import Iterable
from dataclasses import dataclass

from pydantic import BaseModel, ConfigDict

from orderlib.errors import InputError
from orderlib.estimate.plugin import check_enough
from orderlib.estimate.result import OrderResult
from orderlib.estimate.search import estimate
from orderlib.estimate.settings import EstimatorSettings
from orderlib.jobs import Runner
from orderlib.panel.build import Panel
from orderlib.phrases import joined
from orderlib.regression.threads import one_thread
from orderlib.rivals.bic import bic_curve
from orderlib.rivals.sequential import LEVELS, first_accepted, p_values

_VARIANTS = {
    "debiased": {"method": "debiased", "learner": "lightgbm"},
    "plugin": {"method": "plugin", "learner": "lightgbm"},
    "plugin-forest": {"method": "plugin", "learner": "forest"},
}
COMPARED = (*_VARIANTS, "sequential", "bic")


class MethodResult(BaseModel):
    """One method's curve over k = 1..K, with None where it was not computed, and its choice."""

    model_config = ConfigDict(frozen=True)

    name: str
    statistic: str
    values: tuple[float | None, ...]
    order: int | None
    warned: bool = False  #: whether the method itself doubts its choice
    refusal: str | None = None  #: why the method could not run on these data

    @property
    def answer(self) -> str:
        return "not run" if self.refusal else str(self.order or "not reached")


def others(settings: EstimatorSettings) -> tuple[str, ...]:
    """The methods to run beside the one that the settings choose."""
    return tuple(name for name in COMPARED if name != _name(settings))


def variant_settings(settings: EstimatorSettings, name: str) -> EstimatorSettings | None:
    """The settings under which the estimator itself is the method `name`; None for a rival."""
    if name not in _VARIANTS:
        return None
    # As published, the plugin method uses a single split.
    splits = settings.splits if name == "debiased" else 1
    return settings.model_copy(update={**_VARIANTS[name], "splits": splits})


def run_method(panel: Panel, settings: EstimatorSettings, name: str) -> list[MethodResult]:
    """Run one of COMPARED. The sequential test gives a result for each level.

    Only the default method can use a step with a hole. Too few steps for a method are an InputError.
    """
    if variant := variant_settings(settings, name):
        return [as_method_result(estimate(panel, variant))]
    panel = panel.complete()
    check_enough(panel, settings)
    with one_thread():
        if name == "bic":
            # One order more than K, so that BIC too can say that K is not enough.
            curve = bic_curve(panel, settings.max_order + 1)
            best = int(curve.argmin()) + 1
            order = best if best <= settings.max_order else None
            return [MethodResult(name=name, statistic="BIC", values=tuple(curve[:-1]), order=order)]
        found = p_values(panel, settings.max_order, settings.seed)
    values = (*found, *[None] * (settings.max_order - len(found)))
    return [
        MethodResult(
            name=f"{name}-{level}", statistic="p-value", values=values, order=first_accepted(found, level)
        )
        for level in LEVELS
    ]


@dataclass(frozen=True)
class RivalJob:
    """A method that is not a variant of our own."""

    name: str
    settings: EstimatorSettings

    @property
    def label(self) -> str:
        return f"rival: {self.name}"

    def run(self, panel: Panel) -> list[MethodResult]:
        try:
            return run_method(panel, self.settings, self.name)
        except InputError as refusal:
            return not_run(self.name, self.settings, refusal)


def compare_methods(panel: Panel, own: OrderResult, runner: Runner) -> list[MethodResult]:
    """The run's own method, then the others. Variants of our own share its jobs, so a new τ refits none."""
    settings, results, jobs = own.settings, [as_method_result(own)], []
    for name in others(settings):
        if variant := variant_settings(settings, name):
            try:
                with runner.progress(f"Fitting {name}"):
                    results.append(as_method_result(estimate(panel, variant, runner)))
            except InputError as refusal:
                results += not_run(name, settings, refusal)
        else:
            jobs.append(RivalJob(name, EstimatorSettings.model_validate(settings.fit_settings())))
    with runner.progress("Running the other rivals"):
        return results + [each for found in runner.run(panel, jobs) for each in found]


def not_run(name: str, settings: EstimatorSettings, refusal: InputError) -> list[MethodResult]:
    """Make placeholder results for a method that refused the data."""
    names = [f"{name}-{level}" for level in LEVELS] if name == "sequential" else [name]
    statistic = {"sequential": "p-value", "bic": "BIC"}.get(name, "Ω")
    values = (None,) * settings.max_order
    return [
        MethodResult(name=each, statistic=statistic, values=values, order=None, refusal=refusal.safe)
        for each in names
    ]


def refusals(results: Iterable[MethodResult]) -> list[str]:
    """Write a note for each reason why methods could not run."""
    names: dict[str, list[str]] = {}
    for result in results:
        if result.refusal:
            names.setdefault(result.refusal, []).append(result.name)
    return [f"{joined(refused)} could not run. {reason}" for reason, refused in names.items()]


def as_method_result(result: OrderResult) -> MethodResult:
    return MethodResult(
        name=_name(result.settings),
        statistic="Ω",
        values=tuple(result.omega),
        order=result.order,
        warned=bool(result.warnings),
    )


def _name(settings: EstimatorSettings) -> str:
    return "plugin-forest" if (settings.method, settings.learner) == ("plugin", "forest") else settings.method


def comparison_table(results: Iterable[MethodResult]) -> str:
    """A row per order and a column per method, with a star on each method's choice."""
    columns = []
    for result in results:
        cells = [
            ("-" if value is None else f"{value:.4g}") + ("*" if k == result.order else " ")
            for k, value in enumerate(result.values, start=1)
        ]
        columns.append([f"{result.name} ", f"{result.statistic} ", *cells, f"{result.answer} "])
    columns.insert(0, ["", "k", *map(str, range(1, len(columns[0]) - 2)), "order"])
    padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
    return "\n".join(" ".join(row).rstrip() for row in zip(*padded, strict=True))
