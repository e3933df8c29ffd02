"""Holds the result of comparing treatment rules, and puts it in words."""

import math
from typing import Annotated

import numpy as np
from pydantic import PlainSerializer, PlainValidator, computed_field

from orderlib.phrases import counted, figure
from orderlib.saved import Saved, Section

#: With less overlap than this, no conclusion about decisions is reported.
LEAST_OVERLAP = 0.1
#: An array (K,), whose entry k − 1 is about the rule that sees k steps.
BySteps = Annotated[
    np.ndarray,
    PlainValidator(lambda values: np.array(values, dtype=float)),
    PlainSerializer(lambda values: values.tolist(), return_type=list[float]),
]


class Gain(Saved):
    """A rise in the discounted reward over the observed practice, with its 95% interval."""

    gain: float
    low: float
    high: float

    def __str__(self) -> str:
        # All three are rounded to two digits of the interval's width.
        digits = max(0, 1 - math.floor(math.log10(self.high - self.low or 1)))
        return "{1:z,.{0}f} ({2:z,.{0}f} to {3:z,.{0}f})".format(
            digits, self.gain, self.low, self.high
        ).replace("-", "−")


class DecisionResult(Section):
    """What `compare_decisions` returns. Its attributes are also under `decisions` in result.json.

    Attributes:
        verdict: The answer in words.
        gain, gain_low, gain_high: For each k, how much the discounted reward rises if one decision follows
            the rule that sees k steps and later ones go as they did, with a 95% interval over patients.
        state_gain: The same for the rule that sees the selected state, as `gain`, `low` and `high`.
        not_worse: The fewest steps whose rule is not shown to be worse than the best.
        loss_bound: The loss of that rule that the data cannot rule out.
        steps: Equal to `not_worse`, or None where the data cannot tell.
        disagreement, chance_disagreement: For each k, how often the rule differs from the rule with K steps,
            and from its twin: a second rule with k steps. Both were learned on partly different patients.
        practice_steps: The steps on which the clinicians' choices are seen to depend. The previous action
            belongs to the second step.
        confounded_steps: The longest history that leaves out something which drives both the choices and the
            reward, or 0.
        state_confounded: Whether the selected state leaves out such a thing.
        overlap: The share of decisions in which at least two actions could be judged.
        decisions, dropped: How many decisions were used, and how many lack a reward within the horizon.
    """

    steps: int | None  #: `not_worse`, or None where the data are too weak to tell
    not_worse: int  #: the fewest steps whose rule is not shown to be worse than the best
    loss_bound: float  #: the loss of that rule that the data cannot rule out
    gain: BySteps
    gain_low: BySteps
    gain_high: BySteps
    state_gain: Gain | None  #: of the rule that sees the selected state
    disagreement: BySteps  #: how often a rule and that of K steps, learned on other patients, differ
    chance_disagreement: BySteps  #: the same for two rules with the same steps
    practice_steps: int  #: the steps on which the clinicians' choices are seen to depend
    confounded_steps: int  #: the most steps that leave out a cause of both choice and reward; 0 for none
    state_confounded: bool
    overlap: float  #: the share of decisions in which two or more actions were common
    return_deviation: float  #: the standard deviation of the discounted reward, as a yardstick
    horizon: int
    discount: float
    levels: int
    patients: int
    decisions: int
    dropped: int  #: the decisions that lack a reward within the horizon

    @computed_field  # type: ignore[prop-decorator]
    @property
    def verdict(self) -> str:
        caveat = "These figures hold only if nothing unrecorded drove the clinicians' choices."
        return " ".join([self.answer, *([caveat] if self.overlap >= LEAST_OVERLAP else [])])

    @property
    def answer(self) -> str:
        if self.overlap < LEAST_OVERLAP:
            return (
                "Nothing can be told about decisions: another action was taken often enough to be judged in "
                f"only {self.overlap:.0%} of them."
            )
        if not self.return_deviation:
            return "Nothing can be told about decisions: the reward never varies."
        steps, longest = counted(self.not_worse, "step"), len(self.gain)
        loss = f"a loss of {figure(self.loss_bound)} in a decision's discounted reward cannot be ruled out"
        fewer = f"A rule with fewer than {steps} did worse. " if self.not_worse > 1 else ""
        if self.steps is None:
            return (
                f"These data cannot tell how many steps a treatment rule needs. {fewer}With {steps}, {loss}, "
                f"where that reward's standard deviation is {figure(self.return_deviation)}."
            )
        if self.steps == longest:
            return f"{fewer}No rule with more than {steps} was tried: raise max_order to try them."
        opening = "More history was not shown to improve" if self.steps == 1 else "More history improves"
        return (
            f"{opening} the decisions. {fewer}A rule with {steps} was not shown to be worse than one with "
            f"up to {longest}, though {loss}."
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        short = [f"A state of {counted(self.confounded_steps, 'step')}"] * bool(self.confounded_steps)
        return tuple(
            f"{state} leaves out something that drives both the clinicians' choices and the reward, so a "
            "rule learned from it may mistake what an action does. Give the learner the longer history."
            for state in (*short, *["The selected state"] * self.state_confounded)
        )

    def rows(self) -> list[tuple[str, Gain, str, str]]:
        """For each rule: what it sees, its gain, and the two disagreements."""
        rows = [
            (counted(k, "step"), Gain(gain=gain, low=low, high=high), f"{differs:.0%}", f"{chance:.0%}")
            for k, gain, low, high, differs, chance in zip(
                range(1, len(self.gain) + 1),
                self.gain,
                self.gain_low,
                self.gain_high,
                self.disagreement,
                self.chance_disagreement,
                strict=True,
            )
        ]
        rows += [("the state", self.state_gain, "", "")] if self.state_gain else []
        return rows if self.overlap >= LEAST_OVERLAP else []

    def basis(self) -> str:
        return (
            f"The clinicians' own choices are seen to depend on {counted(self.practice_steps, 'step')}. "
            f"Another action could be judged in {self.overlap:.0%} of {counted(self.decisions, 'decision')}. "
            f"{self.dropped:,} more lack a reward within the horizon of {counted(self.horizon, 'step')}."
        )

    def summary(self) -> str:
        heading = ("Rule sees", "Gain over practice (95%)", f"Differs from {len(self.gain)}", "From its twin")
        rows = [heading, *self.rows()] if self.rows() else []
        table = [f"{a:<10}{b!s:>32}{c:>16}{d:>15}".rstrip() for a, b, c, d in rows]
        return "\n".join([*table, self.basis()])

    def metrics(self) -> dict[str, float | tuple[float | None, ...] | None]:
        curves = {"gain": self.gain, "gain_low": self.gain_low, "gain_high": self.gain_high}
        return {
            "decision_steps": self.steps,
            "practice_steps": self.practice_steps,
            "decision_overlap": self.overlap,
            "decision_loss_bound": self.loss_bound if self.rows() else None,
            **{f"decision_{key}": tuple(curve.tolist()) for key, curve in curves.items() if self.rows()},
        }

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DecisionResult) and self.model_dump() == other.model_dump()

    def __repr__(self) -> str:
        return f"{self.verdict}\n{self.summary()}"

    __str__ = __repr__
