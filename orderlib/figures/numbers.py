"""The curves over k as plain numbers, and as a table for the terminal. Results and records both give them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from orderlib.phrases import percent, printable


@dataclass(frozen=True, eq=False)
class LeftOut:
    """The share of each state's forecast error that each k leaves out."""

    states: Sequence[str]
    shares: np.ndarray  #: (3, K, p) the estimate and the ends of its interval; NaN is unknown
    tolerance: float
    sufficient_order: int | None

    @property
    def measured(self) -> int:
        """The last k with a share, or 0."""
        return int(np.max(np.flatnonzero(~np.isnan(self.shares[0]).all(axis=1)) + 1, initial=0))

    def ranked(self) -> list[int]:
        """Rank the measured states by their shares at the deciding k and the one before, then by sum."""
        share, k = np.nan_to_num(self.shares[0]), self.sufficient_order or self.measured
        deciding = [int(row.argmax()) for row in share[max(k - 2, 0) : k][::-1] if row.any()]
        ranks = dict.fromkeys([*deciding, *np.argsort(-share.sum(axis=0), kind="stable").tolist()])
        return [j for j in ranks if not np.isnan(self.shares[0, :, j]).all()]

    def worst(self) -> tuple[np.ndarray, list[str | None]]:
        """The largest share at each k with its interval, as (3, K), and its variable if it is above 0."""
        worst, _, highest = np.nan_to_num(self.shares, nan=-1.0).argmax(axis=2)
        k = np.arange(len(worst))
        some = self.shares[0, k, worst] >= 0.0005
        names = [self.states[j] if named else None for j, named in zip(worst, some, strict=True)]
        return self.shares[:, k, np.where(some, worst, highest)], names


@dataclass(frozen=True)
class Curves:
    """Curves run over k = 1…K."""

    order: int | None
    tau: float
    pi: Sequence[float]
    omega: Sequence[float]
    strength: Sequence[float]
    noise: Sequence[float]
    split_omega: Sequence[Sequence[float]]
    split_orders: Sequence[int | None]
    exact: bool
    left_out: LeftOut

    def summary(self, verdict: str, warnings: Sequence[str], notes: Sequence[str]) -> str:
        """The verdict, a table of the largest share left out with Π and Ω, and the remarks."""
        shares, names = self.left_out.worst()
        labels = [printable(name or "", 24) for name in names]
        width = max(map(len, ["of", *labels]))
        header = f"{'k':>3} {'left out':>9} {'95% interval':>14}  {'of':<{width}} {'Π':>9} {'Ω':>9}"
        lines = [verdict, "", header]
        chosen = (("use", self.left_out.sufficient_order), ("order", self.order))
        for i, (share, low, high) in enumerate(shares.T):
            size, span = (
                ("–", "") if np.isnan(share) else (percent(share), f"{percent(low)} to {percent(high)}")
            )
            marks = [mark for mark, k in chosen if k == i + 1]
            lines.append(
                f"{i + 1:>3} {size:>9} {span:>14}  {labels[i]:<{width}} "
                f"{self.pi[i]:>9.3g} {self.omega[i]:>9.3g}" + (f"  <- {', '.join(marks)}" if marks else "")
            )
        lines.append(
            f"Use: the first k that leaves out at most {100 * self.left_out.tolerance:g}%. "
            "Π is the memory that k steps miss.\n"
            f"Order: the last k at which that memory drops sharply, where Ω ≤ τ = {self.tau:g}."
        )
        if (splits := len(self.split_orders)) > 1:
            lines.append(f"{self.split_orders.count(self.order)} of {splits} splits agree on the order.")
        remarks = [f"Warning: {text}" for text in warnings] + [f"Note: {text}" for text in notes]
        return "\n".join([*lines, *([""] if remarks else []), *remarks])
