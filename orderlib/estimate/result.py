"""What an estimate returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from orderlib.estimate.ending import Ending
from orderlib.estimate.pi import Evidence
from orderlib.estimate.settings import Cause, EstimatorSettings, checked
from orderlib.estimate.verdict import judge, split_warnings
from orderlib.phrases import joined

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


_GIVEN = {
    "level": "each patient's own level",
    "dynamics": "each patient's own dynamics",
    "hour": "the hour of day",
    "weekday": "the weekday",
    "trend": "the time since the start",
}


@dataclass(frozen=True, eq=False)
class Findings:
    """All that the fits found. It does not depend on τ, η or the ridge."""

    table: pl.DataFrame
    ending: Ending
    given: tuple[Cause, ...]
    patients: int
    steps: int
    doubts: tuple[str, ...] = ()  #: reasons in the data why no order is exact
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class OrderResult:
    """The estimated order and the curves behind it. Curves run over k = 1..K."""

    order: int | None  #: None where memory outlasts max_order
    exact: bool  #: whether memory was seen to end at `order`
    given: tuple[Cause, ...]  #: what the answer is conditional on, beside the user's context
    searched_lag: int  #: the longest lag that the data allowed to be searched
    pi: np.ndarray  #: Π, the memory that an order-k model leaves out
    omega: np.ndarray  #: Ω, which dips below τ where that memory ends
    strength: np.ndarray  #: Γ̂ of the leading cell, before noise is taken off
    noise: np.ndarray  #: the level which that cell must pass to count
    ridge: float  #: c̃
    ridge_factor: float  #: the setting `ridge` that gives this c̃
    detectable_lag: int  #: the longest lag with memory above noise; 1 if there is none
    split_orders: tuple[int | None, ...]
    split_pi: np.ndarray  #: (splits, K)
    split_omega: np.ndarray  #: (splits, K)
    warnings: tuple[str, ...]  #: reasons to doubt the order
    notes: tuple[str, ...]
    gamma: pl.DataFrame  #: a row per split, k, q, b and shard
    settings: EstimatorSettings
    patients: int
    steps: int
    _findings: Findings

    @property
    def agreement(self) -> int:
        """How many splits, on their own, give the pooled order."""
        return self.split_orders.count(self.order)

    @property
    def verdict(self) -> str:
        if self.order is None:
            return f"No order was reached: memory outlasts K = {self.settings.max_order}."
        last = "the last step" if self.order == 1 else f"the last {self.order} steps"
        given = f", given {joined([_GIVEN[cause] for cause in self.given])}" if self.given else ""
        if self.exact:
            return f"The estimated Markov order is {self.order}: the next state depends on {last}{given}."
        return f"The estimated order is {self.order}{given}. Memory was not seen to end there."

    def summary(self) -> str:
        """The verdict, the table of Π and Ω, and any warning."""
        lines = [self.verdict]
        if len(self.split_orders) > 1:
            lines.append(f"{self.agreement} of {len(self.split_orders)} splits agree.")
        lines += ["", f"{'k':>3} {'Π':>10} {'Ω':>10}"]
        for k, (pi, omega) in enumerate(zip(self.pi, self.omega, strict=True), start=1):
            mark = f"  <- last Ω ≤ τ = {self.settings.tau:g}" if k == self.order else ""
            lines.append(f"{k:>3} {pi:>10.3g} {omega:>10.3g}{mark}")
        remarks = [f"Warning: {text}" for text in self.warnings] + [f"Note: {text}" for text in self.notes]
        return "\n".join([*lines, *([""] if remarks else []), *remarks])

    def __repr__(self) -> str:
        return self.summary()

    def to_frame(self) -> "pd.DataFrame":
        """A pandas frame with one row per k."""
        import pandas as pd

        k = np.arange(1, len(self.pi) + 1)
        curves = {"pi": self.pi, "omega": self.omega, "strength": self.strength, "noise": self.noise}
        return pd.DataFrame({"k": k, **curves, "chosen": k == self.order})

    def plot(self) -> "Figure":
        """Ω with τ and the order marked, beside Π with its noise level."""
        from orderlib.figures.curves import Curves, curves_figure

        curves = Curves(
            order=self.order,
            tau=self.settings.tau,
            pi=self.pi.tolist(),
            omega=self.omega.tolist(),
            strength=self.strength.tolist(),
            noise=self.noise.tolist(),
            split_omega=self.split_omega.tolist(),
        )
        return curves_figure(curves)

    def decide(
        self, *, tau: float | None = None, eta: float | None = None, ridge: float | None = None
    ) -> "OrderResult":
        """Decide again from the same fits."""
        changes = {
            name: value
            for name, value in {"tau": tau, "eta": eta, "ridge": ridge}.items()
            if value is not None
        }
        settings = checked(type(self.settings), {**self.settings.model_dump(exclude_unset=True), **changes})
        return decide(self._findings, settings)


def decide(findings: Findings, settings: EstimatorSettings) -> OrderResult:
    """Judge each split of the Γ table, and all of them pooled."""
    evidence, ending = Evidence.from_table(findings.table, settings), findings.ending
    pooled = judge(evidence, ending, settings)
    splits = [judge(evidence.of_split(split), ending, settings) for split in range(len(evidence.held_out))]
    split_orders = tuple(verdict.order for verdict in splits)
    strength, noise = evidence.leaders()
    doubts = findings.doubts + split_warnings(pooled.order, split_orders)
    return OrderResult(
        order=pooled.order,
        exact=pooled.exact and not doubts,
        given=findings.given,
        searched_lag=ending.searched_lag,
        pi=pooled.pi,
        omega=pooled.ruling.omega,
        strength=strength,
        noise=noise,
        ridge=pooled.ruling.ridge,
        ridge_factor=pooled.ruling.factor,
        detectable_lag=ending.lag,
        split_orders=split_orders,
        split_pi=np.array([verdict.pi for verdict in splits]),
        split_omega=np.array([verdict.ruling.omega for verdict in splits]),
        warnings=pooled.warnings + doubts,
        notes=pooled.notes + findings.notes,
        gamma=findings.table,
        settings=settings,
        patients=findings.patients,
        steps=findings.steps,
        _findings=findings,
    )
