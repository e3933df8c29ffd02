"""Defines `OrderResult`, and builds it from the fits and the decision settings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

import numpy as np
import polars as pl

from orderlib.estimate.advice import Advice, Answer, Lead, Markov, advise
from orderlib.estimate.cells import SIGNIFICANCE
from orderlib.estimate.order_test import Ending
from orderlib.estimate.rule import judge
from orderlib.estimate.settings import EstimatorSettings, checked
from orderlib.figures.numbers import Curves, LeftOut
from orderlib.phrases import counted
from orderlib.regression.adjustments import Adjustment
from orderlib.shares.left_out import Shares

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Findings:
    """The results of all the fits. They do not depend on τ, η, the ridge or the tolerance."""

    table: pl.DataFrame
    ending: Ending
    shares: Shares
    plain_shares: Shares  #: with no adjustment
    p_values: np.ndarray
    plain_p_value: float  #: of order 1, with no adjustment
    given: tuple[Adjustment, ...]
    patients: int
    steps: int
    has_actions: bool = True
    lead: Lead | None = None  #: the strongest link past the last order that has memory
    doubts: tuple[str, ...] = ()  #: reasons in the data why no order is exact
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()  #: warnings about how the data were prepared, which decide nothing


@dataclass(frozen=True, eq=False, repr=False)
class OrderResult(Answer):
    """What `estimate_order` returns. Printing it shows the verdict and the evidence.

    Curves run over k = 1, …, K, so row 0 is k = 1. In the examples, `result` is that of `estimate_order`'s
    example.

    Attributes:
        verdict: Says whether the data are Markov as recorded, what history to use, and what that loses.
        sufficient_order: The steps to use: the least k that leaves out at most `tolerance` of every state's
            squared forecast error. It is None if no k does.
        sufficient_range: The same least k by the lower ends of the intervals, and by the upper ends. Either
            may be None.
        plain_order: The sufficient order without adjustments, which plain stacking of steps needs, or None.
        markov: Whether the data as recorded have order 1: "yes", "no" or "unknown".
        p_values: For each k, the p-value of "the order is at most k", given the adjustments. It is NaN where
            k was not tested.
        left_out, left_out_low, left_out_high: Arrays (K, p) with the share of each state's squared forecast
            error that older steps would remove, and its 95% interval. NaN is unknown, as for a constant
            state.
        shares: The `Shares`, with forecast errors and what is remembered.
        order: The estimated order, or None where memory outlasts `max_order`.
        exact: True only where memory was seen to end at `order`. It is False where memory fades, outlasts K,
            or could not be searched further.
        searched_lag: The longest lag that could be searched. Short series lower it.
        detectable_lag: The longest lag with memory above noise, or 1.
        given: The adjustments that the answer is conditional on, beside `context`.
        warnings: Reasons to doubt the answer.
        notes: Remarks on faint memory, missing values and dropped variables.
        pi, omega, ridge: The paper's Π(k), Ω(k) and ridge c̃.
        strength, noise: For each k, the leading Γ and its critical value.
        split_orders, split_pi, split_omega: The order and the curves of each split alone.
        agreement: How many splits give the pooled order on their own.
        gamma: The Γ table, as a polars frame.
        patients, steps: How many entered the estimate.
    """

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
    gamma: pl.DataFrame  #: a row per split, k, q and b
    patients: int
    steps: int
    _findings: Findings

    @property
    def agreement(self) -> int:
        """How many splits, on their own, give the pooled order."""
        return self.split_orders.count(self.order)

    @property
    def left_out(self) -> np.ndarray:
        """(K, p) the share of each state's squared error after k steps that older steps would remove."""
        return self.shares.level[0]

    @property
    def left_out_low(self) -> np.ndarray:
        return self.shares.level[1]

    @property
    def left_out_high(self) -> np.ndarray:
        return self.shares.level[2]

    @property
    def verdict(self) -> str:
        """Whether the data are Markov as recorded, what to use, and what that loses."""
        advice = self.advice()
        return f"{advice.markov} {advice.use} {advice.loss}"

    def advice(self, span: Callable[[int], str] = lambda steps: counted(steps, "step")) -> Advice:
        found = self._findings
        advice = advise(self, found.ending, found.lead, found.plain_p_value, span)
        return replace(advice, use=advice.use + " The data have no action." * (not found.has_actions))

    def worst_left_out(self) -> tuple[np.ndarray, list[str | None]]:
        """The largest share at each k with its interval, as (3, K), and its variable if it is above 0."""
        return self._curves().left_out.worst()

    def summary(self) -> str:
        """Return the verdict, a table of the largest share left out with Π and Ω, and any warnings.

        Example:
            >>> result.summary().startswith(result.verdict)
            True
        """
        return self._curves().summary(
            f"{self.verdict}\n\n{self.advice().evidence}", self.warnings, self.notes
        )

    def __repr__(self) -> str:
        return self.summary()

    def to_frame(self) -> "pd.DataFrame":
        """Return a pandas frame with a row for each k.

        `left_out` is the largest share, `variable` names its state, and `left_out[name]` is each state's
        share. `p_value`, `pi`, `omega`, `strength` and `noise` hold the curves.

        Example:
            >>> result.to_frame()["sufficient"].tolist()
            [False, True, False]
        """
        import pandas as pd

        k = np.arange(1, len(self.pi) + 1)
        curves = {
            "pi": self.pi,
            "omega": self.omega,
            "strength": self.strength,
            "noise": self.noise,
            "p_value": self.p_values,
        }
        worst, names = self.worst_left_out()
        shares = {
            **dict(zip(("left_out", "left_out_low", "left_out_high"), worst, strict=True)),
            "variable": names,
            "sufficient": k == self.sufficient_order,
            **{f"left_out[{name}]": self.left_out[:, j] for j, name in enumerate(self.shares.states)},
        }
        return pd.DataFrame({"k": k, **curves, "chosen": k == self.order, **shares})

    def plot(self) -> "Figure":
        """Return a matplotlib figure of the share left out against k, beside Ω (`axes[0]`) and Π.

        Example:
            >>> result.plot().savefig("order.png")
        """
        from orderlib.figures.curves import curves_figure

        return curves_figure(self._curves())

    def _curves(self) -> Curves:
        return Curves(
            order=self.order,
            tau=self.settings.tau,
            pi=self.pi.tolist(),
            omega=self.omega.tolist(),
            strength=self.strength.tolist(),
            noise=self.noise.tolist(),
            split_omega=self.split_omega.tolist(),
            split_orders=self.split_orders,
            exact=self.exact,
            left_out=LeftOut(
                self.shares.states, self.shares.level, self.settings.tolerance, self.sufficient_order
            ),
        )

    def remarked(self, warnings: Sequence[str] = (), notes: Sequence[str] = ()) -> "OrderResult":
        """The same numbers with further warnings and notes, which `decide` keeps."""
        found = self._findings
        found = replace(found, cautions=(*found.cautions, *warnings), notes=(*found.notes, *notes))
        return replace(
            self, warnings=(*self.warnings, *warnings), notes=(*self.notes, *notes), _findings=found
        )

    def decide(
        self,
        *,
        tau: float | None = None,
        eta: float | None = None,
        ridge: float | Literal["auto"] | None = None,
        tolerance: float | None = None,
    ) -> "OrderResult":
        """Return the result under other thresholds, without fitting again.

        Args:
            tau, eta, ridge, tolerance: New values for the settings of these names.

        Example:
            >>> result.decide(tolerance=0.99).sufficient_order
            1
        """
        changes = {
            name: value
            for name, value in {"tau": tau, "eta": eta, "ridge": ridge, "tolerance": tolerance}.items()
            if value is not None
        }
        settings = checked(type(self.settings), {**self.settings.model_dump(exclude_unset=True), **changes})
        return decide(self._findings, settings)


def decide(findings: Findings, settings: EstimatorSettings) -> OrderResult:
    """Judge each split of the Γ table, and all of them pooled."""
    table, ending, tolerance = findings.table, findings.ending, settings.tolerance
    pooled = judge(table, ending, settings)
    splits = [judge(table.filter(split=split), ending, settings) for split in range(settings.splits)]
    split_orders = tuple(each.order for each in splits)
    strength, noise = pooled.leaders
    doubts = findings.doubts
    if 2 * split_orders.count(pooled.order) <= len(splits):
        answers = ", ".join(str(each or "not reached") for each in split_orders)
        doubts += (
            f"Only {split_orders.count(pooled.order)} of {len(splits)} splits agree with the result, so it "
            f"depends on how the patients were divided. The splits gave these orders: {answers}.",
        )
    markov: Markov = "yes" if findings.plain_shares.sufficient_range(tolerance)[1] == 1 else "unknown"
    return OrderResult(
        order=pooled.order,
        exact=pooled.exact and not doubts,
        given=findings.given,
        searched_lag=ending.searched_lag,
        sufficient_order=findings.shares.sufficient_order(tolerance),
        sufficient_range=findings.shares.sufficient_range(tolerance),
        plain_order=findings.plain_shares.sufficient_order(tolerance),
        markov="no" if findings.plain_p_value < SIGNIFICANCE else markov,
        p_values=findings.p_values,
        shares=findings.shares,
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
        warnings=pooled.warnings + doubts + findings.cautions,
        notes=pooled.notes + findings.notes,
        gamma=findings.table,
        settings=settings,
        patients=findings.patients,
        steps=findings.steps,
        _findings=findings,
    )
