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
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy.special import expit

from orderlib.simulate.process import Simulated, hide

T = TypeVar("T")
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
_UNBOUNDED = ("continuous", "skewed")
#: A skewed state is the exponential of this multiple of its score.
_LOG_SCALE = 0.4
#: A count is Poisson with a mean below the first number. It is cut off at the second, far in its tail.
_TOP_RATE, _TOP_COUNT = 4.0, 13
_BURN_IN, _SEGMENT = 30, 40
_PILOT_PATIENTS, _PILOT_STEPS = 600, 20
#: The oracle's estimate must lie in this range, which leaves room for its error within 5% to 15%.
_ACCEPTED = (0.06, 0.14)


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
        return intercept + sum(term.weight * _product(term.factors, read) for term in self.terms)

    def scale(self, read: Reader) -> np.ndarray | float:
        return 1.0 if self.spread is None else 0.45 + 1.1 * expit(1.5 * self.spread.value(read))

    def shocks(self, rng: np.random.Generator, size: tuple[int, int]) -> np.ndarray:
        """Noise of unit variance, or the thresholds whose crossings a discrete state counts."""
        if self.kind == "count":
            return rng.standard_exponential((*size, _TOP_COUNT)).cumsum(axis=-1) / _TOP_RATE
        if self.kind not in _UNBOUNDED:
            return rng.random((*size, self.trials))
        if self.noise == "heavy-tailed":
            return rng.standard_t(4, size) / math.sqrt(2)
        return (
            (rng.gamma(2, size=size) - 2) / math.sqrt(2) if self.noise == "skewed" else rng.normal(size=size)
        )

    def score(self, read: Reader, intercept: np.ndarray, shocks: np.ndarray) -> np.ndarray:
        predictor = self.predictor(read, intercept)
        if self.kind in _UNBOUNDED:
            return predictor + self.scale(read) * shocks
        centre, unit = self._standard
        return ((shocks < expit(predictor)[..., None]).sum(axis=-1) - centre) / unit

    def recorded(self, scores: np.ndarray) -> np.ndarray:
        if self.kind in _UNBOUNDED:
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
    share: float = (
        math.nan
    )  #: of the target's squared error after order − 1 steps, which the last lag removes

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
        if law := _calibrated(_propose(rng, order, states, actions), rng):
            return law


def draw(law: Law, rng: np.random.Generator, patients: int, steps: int) -> tuple[Simulated, np.ndarray]:
    """A complete cohort, and its patients' intercepts (N, p)."""
    intercepts, shocks = _randomness(law, rng, patients, steps)
    scores = _run(law, intercepts, shocks)[:, MAX_ORDER + _BURN_IN :][:, :steps]
    laws: list[StateLaw | ActionLaw] = [*law.states, *law.actions]
    values = np.dstack([each.recorded(score.T) for each, score in zip(laws, scores, strict=True)])
    p = len(law.states)
    return Simulated(values[..., :p], values[..., p:] if law.actions else None), intercepts.T


def _product(factors: Sequence[Factor], read: Reader) -> np.ndarray | float:
    return math.prod((factor.value(read) for factor in factors), start=1.0)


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
    unbounded = [state.kind in _UNBOUNDED for state in states] + [False] * action_count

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
        room = 0.5 if last and _feeds_back(last[0], states) else 0.85
        linear = sum(abs(term.weight) for term in terms if _feeds_back(term, states))
        shrink = room / linear if unbounded[i] and linear > room else 1.0
        terms = [
            replace(term, weight=round(float(term.weight) * (shrink if _feeds_back(term, states) else 1), 2))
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


def _feeds_back(term: Term, states: Sequence[StateLaw]) -> bool:
    """Whether the term is unbounded."""
    return any(
        each.shape == "linear" and each.variable < len(states) and states[each.variable].kind in _UNBOUNDED
        for each in term.factors
    )


def _calibrated(law: Law, rng: np.random.Generator) -> Law | None:
    """The law with a last weight that gives a share in range; None if no stable weight does."""
    wanted = rng.uniform(*_ACCEPTED)
    intercepts, shocks = _randomness(law, rng, _PILOT_PATIENTS, _PILOT_STEPS)
    for _ in range(4):
        state = law.states[law.target]
        feedback = sum(abs(term.weight) for term in state.terms if _feeds_back(term, law.states))
        if abs(state.terms[-1].weight) > 4 or (state.kind in _UNBOUNDED and feedback > 0.95):
            return None
        share = _last_share(law, _run(law, intercepts, shocks), intercepts)
        if _ACCEPTED[0] <= share <= _ACCEPTED[1] and abs(share - wanted) < 0.02:
            return replace(law, share=share)
        if share < 1e-4:
            return None
        # The odds of the share grow about as the square of the weight.
        weight = state.terms[-1].weight * math.sqrt(wanted / (1 - wanted) * (1 - share) / share)
        state = replace(state, terms=(*state.terms[:-1], replace(state.terms[-1], weight=round(weight, 2))))
        law = replace(law, states=(*law.states[: law.target], state, *law.states[law.target + 1 :]))
    return None


def _randomness(
    law: Law, rng: np.random.Generator, patients: int, steps: int
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The intercepts (p, N), and each variable's shocks (time, N, ...). A long time is whole segments."""
    length = _BURN_IN + steps
    size = (length if length <= 3 * _SEGMENT else _SEGMENT * math.ceil(length / _SEGMENT), patients)
    intercepts = np.array([rng.normal(0, state.intercept_sd, patients) for state in law.states])
    shocks = [state.shocks(rng, size) for state in law.states]
    return intercepts, shocks + [rng.logistic(size=size) for _ in law.actions]


def _run(law: Law, intercepts: np.ndarray, shocks: Sequence[np.ndarray]) -> np.ndarray:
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


def _last_share(law: Law, scores: np.ndarray, intercepts: np.ndarray) -> float:
    """The share of the target's error that the last lag removes, by a regression that knows the law.

    Without the last lag, a forecast lacks only the oldest factors of the last term. They are regressed on
    the later steps, on the traces that they left in them, and on nonlinear functions of those fits.
    """

    def read(variable: int, lag: int) -> np.ndarray:
        return scores[variable, MAX_ORDER + _BURN_IN - lag : scores.shape[1] - lag].ravel()

    state, order = law.states[law.target], law.order
    last, levels = state.terms[-1], np.tile(intercepts, _PILOT_STEPS)
    oldest = [factor for factor in last.factors if factor.lag == order]
    columns = [np.ones(levels.shape[1]), *(row for row in levels if row.any())]
    columns += [read(variable, lag) for variable in range(len(scores)) for lag in range(1, order)]
    for child, each in enumerate(law.states):
        for term in each.terms:
            for factor in term.factors:
                back = order - factor.lag
                if back and factor.variable in [old.variable for old in oldest]:
                    seen = [replace(f, lag=f.lag + back) for f in term.factors if f.lag < factor.lag]
                    columns += [read(child, back) * _product(seen, read)] if seen else []
    guesses = [_fitted(columns, read(factor.variable, order)) for factor in oldest]
    columns += [shape(guess) for guess in guesses for shape in SHAPES.values()]
    columns.append(math.prod(_fitted(columns, factor.value(read)) for factor in oldest))
    unseen = np.asarray(_product(oldest, read))
    known = last.weight * _product([factor for factor in last.factors if factor.lag < order], read)
    predictor = state.predictor(read, levels[law.target])
    mean, noise = state.moments(predictor, read)
    lost = mean - state.moments(predictor - known * (unseen - _fitted(columns, unseen)), read)[0]
    removed = np.var(lost - _fitted(columns, lost))
    return float(removed / (removed + np.mean(noise)))


def _fitted(columns: Sequence[np.ndarray], y: np.ndarray) -> np.ndarray:
    x = np.array(columns)
    return np.linalg.solve(x @ x.T + 1e-6 * np.eye(len(x)), x @ y) @ x
