"""The estimator on other people's simulators: gymnasium's environments and icu-sepsis.

pip install -e ".[benchmarks]"
python benchmarks/simulators.py [--cases NAME ...] [--seeds 20] [--first-seed 1000]
"""

import argparse
import importlib
import importlib.metadata
import importlib.util
import time
import warnings
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from orderlib import OrderWarning, estimate_order

Episode = tuple[np.ndarray, np.ndarray]  #: states (T, p) and actions (T,)
HEAD = ("Case", "Order", "Runs", "Right", "Exact", "Wrong with exact", "Orders found", "CPU s per run")


@dataclass(frozen=True)
class Gym:
    """A gymnasium environment under random actions."""

    order: int
    environment: str
    columns: tuple[int, ...] | None = None  #: those that are observed; None for all
    delay: int = 0  #: steps by which the observation is late
    skip: int = 0  #: rows left out at the start of each episode, where a late observation is padding
    steps: int = 4000
    package: str = "gymnasium"

    def episodes(self, rng: np.random.Generator) -> Iterator[Episode]:
        gymnasium = importlib.import_module(self.package)
        env = gymnasium.make(self.environment)
        if self.delay:
            env = gymnasium.wrappers.DelayObservation(env, self.delay)
        env.action_space.seed(int(rng.integers(2**31)))
        while True:
            observation, _ = env.reset(seed=int(rng.integers(2**31)))
            states, actions, over = [], [], False
            while not over:
                action = env.action_space.sample()
                states.append(np.array(observation, dtype=float, ndmin=1))
                actions.append(float(np.asarray(action).item()))
                observation, _, terminated, truncated, _ = env.step(action)
                over = terminated or truncated
            seen = np.array(states) if self.columns is None else np.array(states)[:, self.columns]
            yield seen[self.skip :], np.array(actions)[self.skip :]


@dataclass(frozen=True)
class Sepsis:
    """The icu-sepsis chain under its expert policy. A state is seen as its cluster's 47 values."""

    order: int = 1
    steps: int = 8600
    package: str = "icu_sepsis"
    #: The states from this one on are death, survival and the end.
    first_terminal: int = 713

    def episodes(self, rng: np.random.Generator) -> Iterator[Episode]:
        # Importing the package would import the retired gym as well, and only its tables are needed.
        tables = importlib.metadata.distribution(self.package).locate_file(
            "icu_sepsis/envs/assets/dynamics.npz"
        )
        with np.load(str(tables)) as file:
            start, policy = file["d_0"], file["expert_policy"]
            transitions, centres = file["tx_mat"], file["state_cluster_centers"]
        while True:
            state, states, actions = rng.choice(len(start), p=start), [], []
            while state < self.first_terminal:
                action = rng.choice(policy.shape[1], p=policy[state])
                states.append(state)
                actions.append(action)
                state = rng.choice(len(start), p=transitions[state, action])
            yield centres[states], np.array(actions, dtype=float)


CASES: dict[str, Gym | Sepsis] = {
    "cartpole": Gym(1, "CartPole-v1"),
    "mountain-car": Gym(1, "MountainCar-v0"),
    "frozen-lake": Gym(1, "FrozenLake8x8-v1"),
    "pendulum": Gym(1, "Pendulum-v1"),
    "acrobot": Gym(1, "Acrobot-v1"),
    "cartpole-positions": Gym(2, "CartPole-v1", columns=(0, 2)),
    "mountain-car-positions": Gym(2, "MountainCar-v0", columns=(0,)),
    "pendulum-positions": Gym(2, "Pendulum-v1", columns=(0, 1)),
    "cartpole-delayed": Gym(2, "CartPole-v1", delay=1),
    "pendulum-delayed": Gym(3, "Pendulum-v1", delay=2, skip=2),
    "icu-sepsis": Sepsis(),
}


def draw(name: str, seed: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The states and actions of whole episodes, until the case has its number of steps."""
    case = CASES[name]
    episodes = case.episodes(np.random.default_rng([seed, zlib.crc32(name.encode())]))
    states: list[np.ndarray] = []
    actions: list[np.ndarray] = []
    while sum(map(len, states)) < case.steps:
        seen, taken = next(episodes)
        states.append(seen)
        actions.append(taken)
    return states, actions


def measure(name: str, seeds: range) -> tuple[object, ...]:
    """A case's row under HEAD, at the default settings."""
    truth, answers, seconds = CASES[name].order, [], 0.0
    for seed in seeds:
        states, actions = draw(name, seed)
        started = time.process_time()
        result = estimate_order(states, actions, seed=seed)
        seconds += time.process_time() - started
        answers.append((result.order, result.exact))
    found = Counter(order for order, _ in answers)
    return (
        name,
        truth,
        len(seeds),
        found[truth],
        sum(exact for _, exact in answers),
        sum(exact and order != truth for order, exact in answers),
        ", ".join(f"{order or 'none'} in {count}" for order, count in found.most_common()),
        f"{seconds / len(seeds):.1f}",
    )


def print_row(cells: tuple[object, ...]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("--cases", nargs="+", choices=CASES, default=list(CASES), metavar="NAME", help=", ".join(CASES))
    add("--seeds", type=int, default=20, metavar="N", help="runs per case (default: 20)")
    add("--first-seed", type=int, default=1000, metavar="N", help="default: 1000")
    args = parser.parse_args()
    if args.seeds < 1 or args.first_seed < 0:
        parser.error("--seeds must be 1 or more, and --first-seed 0 or more.")
    for package in sorted({CASES[name].package for name in args.cases}):
        if importlib.util.find_spec(package) is None:
            parser.error(f'{package} is not installed. Run: pip install -e ".[benchmarks]"')

    warnings.simplefilter("ignore", OrderWarning)
    print_row(HEAD)
    print_row(("---",) * len(HEAD))
    for name in args.cases:
        print_row(measure(name, range(args.first_seed, args.first_seed + args.seeds)))


if __name__ == "__main__":
    main()
