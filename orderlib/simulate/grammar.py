"""Random cohorts of known order, from a grammar of laws. They check the estimator and must never tune it.

Each state has a linear predictor: a sum of terms, each a product of one to three functions of lagged
variables. One term of one state reaches the last lag. Its weight is calibrated on a pilot cohort so that the
lag removes 5% to 15% of that state's squared error. A share never grows with k, so the sufficient order at a
tolerance of 2% is the order.

A policy sees the current state alone, so it sets no order. Holes are completely at random. The order and the
share are those of the complete data, given each patient's intercepts. Every law is stable: its terms are
bounded, except for linear ones whose absolute weights sum to less than 1 in each state.
"""

import math
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from orderlib.simulate.calibration import calibrated
from orderlib.simulate.laws import (
    BURN_IN,
    MAX_ORDER,
    SHAPES,
    UNBOUNDED,
    ActionLaw,
    Factor,
    Law,
    StateLaw,
    Term,
    feeds_back,
    randomness,
    run_law,
)
from orderlib.simulate.process import Simulated, hide

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class RandomCohort:
    law: Law
    data: Simulated  #: its actions are (N, T, actions), or None
    holes: float  #: the chance that a state cell is hidden

    def describe(self) -> str:
        patients, steps, _ = self.data.states.shape
        return f"{patients} × {steps}, {self.holes:.0%} holes; {self.law.describe()}"


def random_cohort(seed: int) -> RandomCohort:
    """A law and a cohort of at least 5,000 steps from it."""
    rng = np.random.default_rng([seed, 0x6772616D])
    law = random_law(rng)
    total = rng.integers(5000, 8001) if rng.random() < 0.9 else rng.integers(8001, 20001)
    patients = round(1000 ** rng.random())
    steps = max(math.ceil(total / patients), law.order + 6)
    holes = round(rng.uniform(0.02, 0.15), 2) if rng.random() < 0.3 else 0.0
    return RandomCohort(law, hide(rng, draw(law, rng, patients, steps)[0], holes), holes)


def random_law(rng: np.random.Generator) -> Law:
    order, states, actions = (
        int(rng.integers(1, MAX_ORDER + 1)),
        int(rng.integers(1, 7)),
        int(rng.integers(3)),
    )
    while True:
        if law := calibrated(_propose(rng, order, states, actions), rng):
            return law


def draw(law: Law, rng: np.random.Generator, patients: int, steps: int) -> tuple[Simulated, np.ndarray]:
    """A complete cohort, and its patients' intercepts (N, p)."""
    intercepts, shocks = randomness(law, rng, patients, steps)
    scores = run_law(law, intercepts, shocks)[:, MAX_ORDER + BURN_IN :][:, :steps]
    laws: list[StateLaw | ActionLaw] = [*law.states, *law.actions]
    values = np.dstack([each.recorded(score.T) for each, score in zip(laws, scores, strict=True)])
    p = len(law.states)
    return Simulated(values[..., :p], values[..., p:] if law.actions else None), intercepts.T


def _pick(rng: np.random.Generator, chances: dict[T, float]) -> T:
    return list(chances)[rng.choice(len(chances), p=list(chances.values()))]


def _propose(rng: np.random.Generator, order: int, p: int, action_count: int) -> Law:
    """A law whose last term has yet to be calibrated."""
    kinds = {"continuous": 0.55, "skewed": 0.15, "binary": 0.1, "few-valued": 0.1, "count": 0.1}
    states = [StateLaw(_pick(rng, kinds)) for _ in range(p)]
    actions = []
    for _ in range(action_count):
        levels = _pick(rng, {2: 0.45, 3: 0.1, 4: 0.1, 5: 0.1, 0: 0.25})
        effects = np.linspace(-1, 1, levels) * (1 if levels == 2 else 1.3)
        effects = rng.permutation(effects) if rng.random() < 0.5 else effects
        actions.append(
            ActionLaw(tuple(effects.tolist()), int(rng.integers(p)) if rng.random() < 0.4 else None)
        )
    two_valued = [state.kind == "binary" for state in states] + [len(each.effects) == 2 for each in actions]
    unbounded = [state.kind in UNBOUNDED for state in states] + [False] * action_count

    def factors(lag: int, longest: int) -> tuple[Factor, ...]:
        count = _pick(rng, {1: 0.6, 2: 0.27, 3: 0.13})
        first = (int(rng.integers(len(unbounded))), lag)
        others = [(v, back) for v in range(len(unbounded)) for back in range(1, longest + 1)]
        others.remove(first)
        cells = [first, *(others[i] for i in rng.permutation(len(others))[: count - 1])]
        found = []
        for variable, back in cells:
            shape = "linear" if two_valued[variable] or rng.random() < 0.5 else str(rng.choice([*SHAPES][1:]))
            bound = shape == "linear" and unbounded[variable] and len(cells) > 1
            found.append(Factor(variable, back, "tanh" if bound else shape))
        return tuple(found)

    target, differ, recent = int(rng.integers(p)), rng.random() < 0.25, max(order - 1, 1)
    for i, state in enumerate(states):
        gain, terms = (1.0 if unbounded[i] else 1.5), []
        if order > 1 or i != target:
            if rng.random() < 0.85:
                terms.append(Term(gain * rng.uniform(0.2, 0.7), (Factor(i, 1, "linear"),)))
            for _ in range(rng.integers(4)):
                weight = gain * rng.uniform(0.15, 0.7) * rng.choice([-1, 1])
                terms.append(Term(weight, factors(int(rng.integers(1, recent + 1)), recent)))
        last = [Term(gain * 0.4 * rng.choice([-1.0, 1.0]), factors(order, order))] if i == target else []
        # The linear terms are shrunk together, with room for the weight that calibration gives the last.
        room = 0.5 if last and feeds_back(last[0], states) else 0.85
        linear = sum(abs(term.weight) for term in terms if feeds_back(term, states))
        shrink = room / linear if unbounded[i] and linear > room else 1.0
        terms = [
            replace(term, weight=round(float(term.weight) * (shrink if feeds_back(term, states) else 1), 2))
            for term in terms
        ]
        states[i] = replace(state, terms=(*terms, *last))
        if state.kind == "few-valued":
            states[i] = replace(states[i], trials=int(rng.integers(2, 6)))
        if state.kind == "continuous":
            states[i] = replace(
                states[i],
                noise=_pick(rng, {"normal": 0.6, "heavy-tailed": 0.2, "skewed": 0.2}),
                spread=factors(int(rng.integers(1, recent + 1)), recent)[0] if rng.random() < 0.25 else None,
                intercept_sd=round(rng.uniform(0.3, 0.9), 2) if differ else 0.0,
            )
    return Law(tuple(states), tuple(actions), order, target)
