"""Everything that a run found. result.json holds it, and every other output is made from it."""

import platform
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ConfigDict, Field

from orderlib.cohort.counts import CohortSummary
from orderlib.decisions.result import DecisionResult
from orderlib.estimate.advice import Markov
from orderlib.estimate.result import OrderResult
from orderlib.estimate.settings import EstimatorSettings
from orderlib.figures.numbers import Curves, LeftOut
from orderlib.panel.build import Panel
from orderlib.phrases import counted
from orderlib.record.answers import Reply, replies
from orderlib.record.firmness import Firmness
from orderlib.record.forecasts import Diagnostics, Link, with_nulls
from orderlib.record.methods import methods_paragraph
from orderlib.record.wording import scope
from orderlib.rivals.compare import MethodResult, comparison_table, refusals
from orderlib.saved import FORMAT_VERSION, Saved, Section
from orderlib.state.scores import StateSection

_PACKAGES = ("mdp-order", "lightgbm", "numpy", "polars", "scikit-learn", "scipy")

#: A row for each k = 1…K and a column for each of `states`. None is unknown.
ByOrder = tuple[tuple[float | None, ...], ...]


class Counts(Saved):
    """What entered the estimate."""

    patients: int
    steps: int


class OrderCurves(Saved):
    """The curves of an `OrderResult` beyond Π and Ω, for k = 1…K."""

    tau: float
    ridge: float
    ridge_factor: float | None = None  #: None in an older file, whose setting `ridge` is this number
    strength: tuple[float, ...]
    noise: tuple[float, ...]
    detectable_lag: int
    agreement: int
    split_orders: tuple[int | None, ...]
    split_pi: tuple[tuple[float, ...], ...]
    split_omega: tuple[tuple[float, ...], ...]

    @classmethod
    def of(cls, result: OrderResult) -> "OrderCurves":
        return cls(
            tau=result.settings.tau,
            ridge=result.ridge,
            ridge_factor=result.ridge_factor,
            strength=result.strength.tolist(),
            noise=result.noise.tolist(),
            detectable_lag=result.detectable_lag,
            agreement=result.agreement,
            split_orders=tuple(result.split_orders),
            split_pi=result.split_pi.tolist(),
            split_omega=result.split_omega.tolist(),
        )


class RunRecord(Saved):
    """What `analyse` returns. Printing it shows what `mdp-order run` prints.

    It also has an attribute for each key of [result.json](outputs.md#resultjson). It holds no reading, date
    or clock time, so equal runs give equal files.

    Attributes:
        result: The `OrderResult`.
    """

    model_config = ConfigDict(arbitrary_types_allowed=True)

    format_version: int
    order: int | None
    pi: tuple[float, ...]
    omega: tuple[float, ...]
    #: Plain values, so that a record opens whichever settings a later version has.
    settings: dict[str, Any]
    counts: Counts
    versions: dict[str, str]
    #: An older file lacks these three. It was given nothing, and the other two are unknown.
    exact: bool | None = None
    searched_lag: int | None = None
    given: tuple[str, ...] = ()
    #: An older file lacks these too, which its empty `left_out` shows.
    sufficient_order: int | None = None
    states: tuple[str, ...] = ()
    left_out: ByOrder = ()
    left_out_low: ByOrder = ()
    left_out_high: ByOrder = ()
    spread_left_out: ByOrder = ()
    spread_left_out_low: ByOrder = ()
    spread_left_out_high: ByOrder = ()
    forecast_error: ByOrder = ()
    remembered: tuple[Link, ...] = ()
    #: A file from before the tests on held-out patients lacks these four.
    markov: Markov | None = None
    p_values: tuple[float | None, ...] = ()
    plain_order: int | None = None
    sufficient_range: tuple[int | None, int | None] | None = None
    name: str
    data_digest: str
    verdict: str  #: the estimate's own, without hours, the state and the decisions
    #: An older file lacks these two, and its verdict says all.
    answers: tuple[Reply, ...] = ()
    order_evidence: str = ""
    warnings: tuple[str, ...]  #: the estimator's, then the cohort's
    notes: tuple[str, ...]
    methods: str
    evidence: OrderCurves
    firmness: Firmness
    diagnostics: Diagnostics
    rivals: tuple[MethodResult, ...]
    cohort: CohortSummary
    state: StateSection | None = None
    decisions: DecisionResult | None = None
    #: The estimate itself, which holds the Γ table. A record that was loaded from result.json lacks it.
    result: OrderResult | None = Field(default=None, exclude=True)

    @property
    def title(self) -> str:
        """The cohort's name, which says so if the data are simulated."""
        return f"{self.name} (simulated)" if self.cohort.simulated else self.name

    @property
    def headline(self) -> str:
        """The answer in a few words, as in the name of the MLflow run."""
        if self.sufficient_order:
            return f"use {counted(self.sufficient_order, 'step')}"
        measured = self.curves().left_out.measured
        return f"use over {counted(measured, 'step')}" if measured else "too few data"

    def sections(self) -> dict[str, Section]:
        """The analyses that followed the order, by their keys."""
        return {key: value for key, value in self if isinstance(value, Section)}

    def save(self, folder: Path | str) -> list[Path]:
        """Write the files of `mdp-order run --out`, and return their paths.

        Args:
            folder: The folder to write to.

        Example:
            >>> "report.html" in [path.name for path in record.save("results")]
            True
        """
        from orderlib.report.outputs import write_outputs

        return write_outputs(self, Path(folder))

    def summary(self) -> str:
        """What `mdp-order run` prints, without the warnings."""
        counts = f"{counted(self.counts.patients, 'patient')}, {self.counts.steps:,} usable steps"
        answers = [f"{each.question}\n  {each.answer}" for each in self.answers] or [self.verdict]
        parts = [f"Cohort {self.title}: {counts}", "\n".join(answers)]
        parts.append(self.curves().summary(f"The evidence. {self.order_evidence}", (), self.notes))
        parts += [scope(bool(self.exact), self.searched_lag, self.given)] if self.searched_lag else []
        parts += [section.summary() for section in self.sections().values()]
        if self.rivals:
            table = ["All methods (* marks each one's choice):", comparison_table(self.rivals)]
            parts.append("\n".join([*table, *(f"Note: {text}" for text in refusals(self.rivals))]))
        return "\n\n".join(parts)

    def __str__(self) -> str:
        return self.summary()

    __repr__ = __str__

    def curves(self) -> Curves:
        shares = np.array([self.left_out, self.left_out_low, self.left_out_high], dtype=float)
        if not shares.size:
            shares = np.full((3, len(self.pi), 1), np.nan)
        tolerance = self.settings.get("tolerance", EstimatorSettings().tolerance)
        return Curves(
            order=self.order,
            tau=self.evidence.tau,
            pi=self.pi,
            omega=self.omega,
            strength=self.evidence.strength,
            noise=self.evidence.noise,
            split_omega=self.evidence.split_omega,
            exact=bool(self.exact),
            split_orders=self.evidence.split_orders,
            left_out=LeftOut(self.states, shares, tolerance, self.sufficient_order),
        )


def build_record(
    result: OrderResult,
    *,
    name: str,
    cohort: CohortSummary,
    settings: EstimatorSettings,
    data_digest: str,
    panel: Panel,
    rivals: Iterable[MethodResult] = (),
    state: StateSection | None = None,
    decisions: DecisionResult | None = None,
) -> RunRecord:
    """Gather a run's findings. `rivals` may include the run's own method."""
    versions = {package: version(package) for package in _PACKAGES} | {"python": platform.python_version()}
    shares, answers = result.shares, replies(result, cohort, state, decisions)
    diagnostics = Diagnostics.of(shares, panel, own_baselines="level" in result.given)
    return RunRecord(
        format_version=FORMAT_VERSION,
        order=result.order,
        pi=tuple(result.pi.tolist()),
        omega=tuple(result.omega.tolist()),
        settings=settings.model_dump(mode="json"),
        counts=Counts(patients=result.patients, steps=result.steps),
        versions=versions,
        exact=result.exact,
        searched_lag=result.searched_lag,
        given=result.given,
        sufficient_order=result.sufficient_order,
        states=shares.states,
        left_out=with_nulls(result.left_out),
        left_out_low=with_nulls(result.left_out_low),
        left_out_high=with_nulls(result.left_out_high),
        spread_left_out=with_nulls(shares.spread[0]),
        spread_left_out_low=with_nulls(shares.spread[1]),
        spread_left_out_high=with_nulls(shares.spread[2]),
        forecast_error=with_nulls(shares.error),
        remembered=diagnostics.links,
        markov=result.markov,
        p_values=with_nulls(result.p_values),
        plain_order=result.plain_order,
        sufficient_range=result.sufficient_range,
        # A folder's name need not be valid Unicode, and JSON must be.
        name=name.encode(errors="replace").decode(),
        data_digest=data_digest,
        verdict=result.verdict,
        answers=answers,
        order_evidence=result.advice().evidence,
        warnings=tuple(dict.fromkeys((*result.warnings, *cohort.warnings))),
        notes=result.notes,
        methods=methods_paragraph(result, cohort, diagnostics, versions),
        evidence=OrderCurves.of(result),
        firmness=Firmness.of(result),
        diagnostics=diagnostics,
        rivals=tuple(rivals),
        cohort=cohort,
        result=result,
        state=state,
        decisions=decisions,
    )
