"""`compare_decisions` where the steps and each rule's true gain are known.

python benchmarks/decisions.py [CASE ...] [--runs 20]

A rule's true gain is the mean rise in the return that its choices give in the run's own decisions, when the
simulator repeats each of them with the same noise.
"""

import argparse
import importlib.metadata
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from runs import Row, add_run_options, positive, print_head, print_row, run_all

from orderlib import compare_decisions
from orderlib.decisions.comparison import Judge, compare
from orderlib.decisions.logged import Logged
from orderlib.jobs import Data, Job, Runner
from orderlib.settings import Settings
from orderlib.simulate.literature import glucose
from orderlib.simulate.treatments import DISCOUNT, HORIZON, TREATMENTS, Past, Step, Treated, treat
from orderlib.state.recorded import Recorded

#: The normal levels of heart rate, pressure, oxygen and glucose. The fifth state is diabetes.
NORMAL, TOP = np.array([1, 1, 1, 2]), np.array([2, 2, 1, 4])
#: The states that are recorded, and whether the clinicians look at glucose and diabetes.
SEPSIS = {"sepsis-whole": (5, True), "sepsis-hidden": (3, False), "sepsis-confounded": (3, True)}
#: The first of icu-sepsis's last states. Survival is the next.
DEATH = 713


class Keeping(Runner):
    def run(self, data: Data, jobs: Sequence[Job]) -> list[Any]:
        self.rules = super().run(data, jobs)
        return self.rules


def sepsis_step(s: Past, a: Past, rng: np.random.Generator) -> Step:
    """Written from the description of Oberst and Sontag (2019).

    The action's bits are its three treatments.
    """
    vitals, diabetic = s[-1][:, :4].copy(), s[-1][:, 4] == 1
    on, was = (np.array([each >> bit & 1 == 1 for bit in range(3)]) for each in (a[-1], a[-2]))
    off, draws = was & ~on, rng.random((11, len(vitals)))
    for vital in (0, 1):  # Antibiotics act on heart rate and pressure.
        vitals[on[0] & (vitals[:, vital] == 2) & (draws[vital] < 0.5), vital] = 1
        vitals[off[0] & (vitals[:, vital] == 1) & (draws[vital] < 0.1), vital] = 2
    vitals[on[1] & (draws[2] < 0.7), 2] = 1
    vitals[off[1] & (draws[2] < 0.1), 2] = 0
    rise = np.where(diabetic, 1.0 * (draws[3] < 0.9) + (draws[3] < 0.4), draws[3] < 0.7)
    vitals[:, 1] += on[2] * rise - (off[2] & (draws[3] < np.where(diabetic, 0.05, 0.1)))
    vitals[:, 3] += on[2] & diabetic & (draws[4] < 0.5)
    touched = on | off
    free = ~np.array([touched[0], touched[0] | touched[2], touched[1], on[2]])
    chance = np.where(diabetic & (np.arange(4) == 3)[:, None], 0.3, 0.1)
    vitals += (free * (1.0 * (draws[5:9] > 1 - chance) - (draws[5:9] < chance))).T
    vitals = np.clip(vitals, 0, TOP)
    abnormal = np.sum(vitals != NORMAL, axis=1)
    reward = 1.0 * ((abnormal == 0) & (a[-1] == 0)) - (abnormal >= 3)
    return np.c_[vitals, diabetic], reward, reward != 0


def sepsis(seed: int, recorded: int, sees_glucose: bool) -> Treated:
    def policy(s: Past, _: Past) -> np.ndarray:
        heart, pressure, oxygen, sugar, diabetic = s[-1].T
        due = np.array([(heart == 2) | (pressure == 2), oxygen == 0, pressure == 0])
        chance = np.where(due | (sees_glucose & ((sugar != 2) | (diabetic == 1))), 0.65, 0.3)
        bits = np.array([[action >> bit & 1 for bit in range(3)] for action in range(8)])
        return np.asarray(np.prod(np.where(bits[:, :, None], chance, 1 - chance), axis=1).T)

    rng = np.random.default_rng(seed)
    first = np.c_[rng.integers(0, TOP + 1, (6000, 4)), rng.random(6000) < 0.2].astype(float)
    first = first[np.isin(np.sum(first[:, :4] != NORMAL, axis=1), (1, 2))][:1500]
    data = treat(first, 20, policy, sepsis_step, seed)
    return replace(data, states=data.states[:, :, :recorded])


def measure(case: str, seed: int) -> Row:
    started = time.process_time()
    if case in ("shi-glucose", "icu-sepsis"):
        found = compare_decisions(**(shi_glucose if case == "shi-glucose" else icu_sepsis)(seed), seed=seed)
        return {"steps": found.steps, "right": found.steps == 1}
    data = sepsis(seed, *SEPSIS[case]) if case in SEPSIS else TREATMENTS[case].simulate(seed)
    recorded, runner = Recorded.of_arrays(data.states, data.actions), Keeping()
    logged = Logged.of(recorded, data.rewards.ravel(), data.terminals.ravel() == 1, HORIZON, DISCOUNT, seed)
    found = compare(logged, None, Settings(seed=seed), runner)
    *rules, evaluator = runner.rules
    returns, rows = data.returns.reshape(-1, logged.levels)[logged.rows].T, np.arange(len(logged.rows))
    rises = (returns - logged.returns) * Judge(logged, evaluator).judged
    true = np.array([rises[rule.action, rows].mean() for rule in rules])
    return {
        "steps": found.steps,
        "right": found.steps == TREATMENTS[case].steps if case in TREATMENTS else None,
        "covers": float(np.mean((found.gain_low <= true) & (true <= found.gain_high))),
        "overstates": float(np.mean(true < found.gain_low)),
        "gains": float(np.mean(found.gain_low > 0)),
        "warns": bool(found.warnings),
        "practice": found.practice_steps,
        "cpu": time.process_time() - started,
    }


def shi_glucose(seed: int) -> dict[str, Any]:
    data = glucose(np.random.default_rng(seed), 40, 1344)
    level = data.states[:, 1:, 0]
    rewards = -(np.maximum(80 - level, 0) ** 2 + np.maximum(level - 140, 0) ** 1.35) / 30
    return {"states": data.states[:, :-1], "actions": np.asarray(data.actions)[:, :-1], "rewards": rewards}


def icu_sepsis(seed: int) -> dict[str, Any]:
    """The clinicians' policy of the package icu-sepsis. A state is its cluster's centre; survival pays 1."""
    tables = importlib.metadata.distribution("icu_sepsis").locate_file("icu_sepsis/envs/assets/dynamics.npz")
    with np.load(str(tables)) as file:
        start, policy, transitions, centres = (
            file[key] for key in ("d_0", "expert_policy", "tx_mat", "state_cluster_centers")
        )
    rng, stays = np.random.default_rng(seed), []
    for _ in range(3000):
        state, rows = rng.choice(len(start), p=start), []
        while state < DEATH:
            action, centre = rng.choice(25, p=policy[state]), centres[state]
            state = rng.choice(len(start), p=transitions[state, action])
            rows.append(np.r_[centre, action, state == DEATH + 1, state >= DEATH])
        stays.append(np.array(rows))
    parts: dict[str, Any] = {"states": slice(-3), "actions": -3, "rewards": -2, "terminals": -1}
    return {name: [stay[:, part] for stay in stays] for name, part in parts.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "cases", nargs="*", default=[*TREATMENTS, *SEPSIS, "shi-glucose"], help="also icu-sepsis"
    )
    parser.add_argument("--runs", type=positive, default=20)
    add_run_options(parser)
    args = parser.parse_args()
    seeds = range(args.first_seed, args.first_seed + args.runs)
    rows = run_all(
        measure, [{"case": case, "seed": seed} for seed in seeds for case in args.cases], args.jobs, args.out
    )
    print_head("Case", "Right", "Cannot tell", "Covers", "Overstates", "Shows a gain", "Warns", "CPU s")
    for case in args.cases:
        own = [row for row in rows if row["case"] == case]
        right = "" if own[0]["right"] is None else f"{sum(row['right'] for row in own)} of {len(own)}"
        keys = ("covers", "overstates", "gains", "warns", "cpu")
        means = [f"{np.mean([row[key] for row in own]):.2f}" if key in own[0] else "" for key in keys]
        print_row(case, right, sum(row["steps"] is None for row in own), *means)


if __name__ == "__main__":
    main()
