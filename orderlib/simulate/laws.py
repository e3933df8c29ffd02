"""Defines the transition laws that `grammar.py` draws, and simulates paths from them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

Cell = tuple[int, int]  #: a variable, counting states and then actions, and its lag; A(t) is lag 1
Reader = Callable[[int, int], np.ndarray]  #: from a variable and a lag, its scores

MAX_ORDER = 5
SHAPES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "linear": lambda z: z,
    "tanh": lambda z: 1.3 * np.tanh(z),
    "sin": lambda z: 1.3 * np.sin(1.3 * z),
    "cos": lambda z: 1.5 * np.cos(1.3 * z) - 0.4,
    "square": lambda z: np.minimum(z * z, 4.0) * 0.7 - 0.9,
    "hinge": lambda z: np.minimum(np.maximum(z, 0.0), 2.5) * 1.3 - 0.6,
    "step": lambda z: np.where(z > 0.3, 1.0, -1.0),
    "band": lambda z: np.where(np.abs(z) < 0.8, 1.0, -1.0),
}
UNBOUNDED = ("continuous", "skewed")
#: A skewed state is the exponential of this multiple of its score.
_LOG_SCALE = 0.4
#: A count is Poisson with a mean below the first number. It is cut off at the second, far in its tail.
_TOP_RATE, _TOP_COUNT = 4.0, 13
BURN_IN, _SEGMENT = 30, 40


@dataclass(frozen=True)
class Factor:
    variable: int
    lag: int
    shape: str

    def value(self, read: Reader) -> np.ndarray:
        return SHAPES[self.shape](read(self.variable, self.lag))


@dataclass(frozen=True)
class Term:
    weight: float
    factors: tuple[Factor, ...]


@dataclass(frozen=True)
class StateLaw:
    """Other laws read a state by its score, which is a one-to-one function of its value."""

    kind: str  #: continuous, skewed, binary, few-valued or count
    terms: tuple[Term, ...] = ()
    trials: int = 1  #: of a binary or few-valued state, which is binomial
    noise: str = "normal"  #: of a continuous state: normal, heavy-tailed or skewed
    spread: Factor | None = None  #: what changes the variance of a continuous state
    intercept_sd: float = 0.0  #: between patients

    @property
    def cells(self) -> frozenset[Cell]:
        """What the conditional distribution depends on."""
        return self.mean_cells | ({(self.spread.variable, self.spread.lag)} if self.spread else set())

    @property
    def mean_cells(self) -> frozenset[Cell]:
        """What the conditional mean depends on."""
        return frozenset((each.variable, each.lag) for term in self.terms for each in term.factors)

    def predictor(self, read: Reader, intercept: np.ndarray) -> np.ndarray:
        return intercept + sum(term.weight * product(term.factors, read) for term in self.terms)

    def scale(self, read: Reader) -> np.ndarray | float:
        return 1.0 if self.spread is None else 0.45 + 1.1 * expit(1.5 * self.spread.value(read))

    def shocks(self, rng: np.random.Generator, size: tuple[int, int]) -> np.ndarray:
        """Noise of unit variance, or the thresholds whose crossings a discrete state counts."""
        if self.kind == "count":
            return rng.standard_exponential((*size, _TOP_COUNT)).cumsum(axis=-1) / _TOP_RATE
        if self.kind not in UNBOUNDED:
            return rng.random((*size, self.trials))
        if self.noise == "heavy-tailed":
            return rng.standard_t(4, size) / math.sqrt(2)
        return (
            (rng.gamma(2, size=size) - 2) / math.sqrt(2) if self.noise == "skewed" else rng.normal(size=size)
        )

    def score(self, read: Reader, intercept: np.ndarray, shocks: np.ndarray) -> np.ndarray:
        predictor = self.predictor(read, intercept)
        if self.kind in UNBOUNDED:
            return predictor + self.scale(read) * shocks
        centre, unit = self._standard
        return ((shocks < expit(predictor)[..., None]).sum(axis=-1) - centre) / unit

    def recorded(self, scores: np.ndarray) -> np.ndarray:
        if self.kind in UNBOUNDED:
            return np.exp(_LOG_SCALE * scores) if self.kind == "skewed" else scores
        centre, unit = self._standard
        return np.round(centre + unit * scores)

    def moments(self, predictor: np.ndarray, read: Reader) -> tuple[np.ndarray, np.ndarray | float]:
        """The conditional mean and variance of the recorded value."""
        if self.kind == "continuous":
            return predictor, self.scale(read) ** 2
        if self.kind == "skewed":
            mean = np.exp(_LOG_SCALE * predictor + _LOG_SCALE**2 / 2)
            return mean, mean**2 * math.expm1(_LOG_SCALE**2)
        chance = expit(predictor)
        if self.kind == "count":
            return _TOP_RATE * chance, _TOP_RATE * chance
        return self.trials * chance, self.trials * chance * (1 - chance)

    @property
    def _standard(self) -> tuple[float, float]:
        return (_TOP_RATE / 2, 1.6) if self.kind == "count" else (self.trials / 2, math.sqrt(self.trials) / 2)


@dataclass(frozen=True)
class ActionLaw:
    """A dose, or one of several levels. Every action stays possible in every state."""

    effects: tuple[float, ...]  #: the score of each level; empty for a dose
    follows: int | None = None  #: the state that the policy looks at

    def score(self, read: Reader, shocks: np.ndarray) -> np.ndarray:
        quantile = expit(shocks if self.follows is None else shocks + 1.5 * np.tanh(read(self.follows, 0)))
        if not self.effects:
            return 3.4 * quantile**2 - 1.1
        return np.take(self.effects, (quantile * len(self.effects)).astype(int), mode="clip")

    def recorded(self, scores: np.ndarray) -> np.ndarray:
        if not self.effects:
            return scores + 1.1
        return np.abs(scores[..., None] - self.effects).argmin(axis=-1).astype(float)


@dataclass(frozen=True)
class Law:
    states: tuple[StateLaw, ...]
    actions: tuple[ActionLaw, ...]
    order: int  #: also the sufficient order, at any tolerance under 5%
    target: int  #: the state whose last term reaches the last lag
    #: The share of the target's squared error after order − 1 steps that the last lag removes.
    share: float = math.nan

    @property
    def cells(self) -> tuple[frozenset[Cell], ...]:
        """For each state, the (variable, lag) cells that its law uses."""
        return tuple(state.cells for state in self.states)

    @property
    def given(self) -> tuple[str, ...]:
        return ("level",) if any(state.intercept_sd for state in self.states) else ()

    def describe(self) -> str:
        names = [f"S{i}" for i in range(len(self.states))] + [f"A{i}" for i in range(len(self.actions))]

        def spell(factor: Factor) -> str:
            cell = f"{names[factor.variable]}[-{factor.lag}]"
            return cell if factor.shape == "linear" else f"{factor.shape}({cell})"

        parts = [f"order {self.order}, whose last lag removes {self.share:.1%} of S{self.target}"]
        for name, state in zip(names, self.states, strict=False):
            notes = [state.kind] + [f"{state.noise} noise"] * (state.noise != "normal")
            notes += [f"spread by {spell(state.spread)}"] if state.spread else []
            notes += ["patient means"] * bool(state.intercept_sd)
            terms = " ".join(
                f"{term.weight:+.2f} {'·'.join(map(spell, term.factors))}" for term in state.terms
            )
            parts.append(f"{name} ({', '.join(notes)}): {terms or '0'}")
        for number, action in enumerate(self.actions):
            policy = "random" if action.follows is None else f"follows S{action.follows}"
            parts.append(
                f"A{number}: {f'{len(action.effects)} levels' if action.effects else 'dose'}, {policy}"
            )
        return "; ".join(parts)


def product(factors: Sequence[Factor], read: Reader) -> np.ndarray | float:
    return math.prod((factor.value(read) for factor in factors), start=1.0)


def feeds_back(term: Term, states: Sequence[StateLaw]) -> bool:
    """Whether the term is unbounded."""
    return any(
        each.shape == "linear" and each.variable < len(states) and states[each.variable].kind in UNBOUNDED
        for each in term.factors
    )


def randomness(
    law: Law, rng: np.random.Generator, patients: int, steps: int
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The intercepts (p, N), and each variable's shocks (time, N, ...). A long time is whole segments."""
    length = BURN_IN + steps
    size = (length if length <= 3 * _SEGMENT else _SEGMENT * math.ceil(length / _SEGMENT), patients)
    intercepts = np.array([rng.normal(0, state.intercept_sd, patients) for state in law.states])
    shocks = [state.shocks(rng, size) for state in law.states]
    return intercepts, shocks + [rng.logistic(size=size) for _ in law.actions]


def run_law(law: Law, intercepts: np.ndarray, shocks: Sequence[np.ndarray]) -> np.ndarray:
    """The scores (variables, MAX_ORDER + time, N), from zeros.

    The segments of a long series run side by side, each from the latest end of the one before. Sweeps repeat
    with the same shocks until no end moves. That gives the path of a single pass, and takes few sweeps since
    the process forgets its start.
    """
    (length, patients), p = shocks[0].shape[:2], len(law.states)
    segment = length if length <= 3 * _SEGMENT else _SEGMENT
    scores, offset = np.zeros((len(shocks), MAX_ORDER + length, patients)), 0

    def read(variable: int, lag: int) -> np.ndarray:
        return scores[variable, MAX_ORDER + offset - lag : MAX_ORDER + length - lag : segment]

    ends = (np.arange(segment, length, segment)[:, None] + np.arange(MAX_ORDER)).ravel()
    while True:
        before = scores[:, ends]
        for offset in range(segment):
            for i, state in enumerate(law.states):
                read(i, 0)[:] = state.score(read, intercepts[i], shocks[i][offset::segment])
            for i, action in enumerate(law.actions, start=p):
                read(i, 0)[:] = action.score(read, shocks[i][offset::segment])
        if np.allclose(before, scores[:, ends], rtol=0, atol=1e-4):
            return scores
