"""`select_state` on SEEK's two models, on random cohorts whose needed cells are known, and on a real cohort.

python benchmarks/state.py seek [--runs 40]
python benchmarks/state.py grammar [--runs 200]
python benchmarks/state.py cohort PATH [--outcome glucose] [--config FILE]
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
from runs import Row, add_run_options, positive, print_head, print_row, run_all
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import GroupKFold, cross_val_predict
from sklearn.preprocessing import StandardScaler

from orderlib import OrderWarning, analyse, export_transitions, select_state
from orderlib.settings import read_toml
from orderlib.simulate.grammar import random_cohort
from orderlib.simulate.process import Simulated, roll_out

#: Of Ma et al. (arXiv 2303.14281): the patients of each model's smallest size, which has 150 steps.
SEEK = {"AR": 10, "mixed": 50}
STATES = 20


def seek_data(model: str, seed: int) -> Simulated:
    """The reward is added as the last state. The first two states are all that it needs."""
    rng, patients = np.random.default_rng([seed, len(model)]), SEEK[model]

    def noise(*shape: int) -> np.ndarray:
        return rng.standard_normal((patients, *shape))

    def autoregression(s: np.ndarray, a: np.ndarray) -> np.ndarray:
        following = np.where(a[-1][:, None] == 1, 0.9, 0.09) * s[-1][:, :STATES] + noise(STATES)
        return np.c_[following, a[-1] * s[-1][:, :2].sum(axis=1) + noise()]

    def mixed(s: np.ndarray, a: np.ndarray) -> np.ndarray:
        chance = np.c_[expit(s[-1][:, 1]), np.full(patients, 0.5), expit(s[-1][:, 2:STATES] - a[-1][:, None])]
        return np.c_[2 - (rng.random(chance.shape) < chance), a[-1] + s[-1][:, 0] + 0.5 * noise()]

    start = np.zeros((1, patients, STATES + 1))
    if model == "AR":
        return roll_out(
            start,
            150,
            autoregression,
            lambda s: rng.random(patients) < np.where(s[:, :2].sum(axis=1) > 0, 0.7, 0.3),
        )
    data = roll_out(start, 150, mixed, lambda _: rng.integers(1, 3, patients))
    seen = data.states + np.r_[np.full(STATES, 0.1), 0] * noise(150, STATES + 1)
    return Simulated(seen, np.asarray(data.actions) + 0.1 * noise(150))


def measure_seek(model: str, seed: int) -> Row:
    data = seek_data(model, seed)
    lags = select_state(data.states, data.actions, outcome=STATES).lags
    return {"kept": {name: lag for name, lag in lags.items() if lag and name.startswith("state")}}


def measure_grammar(seed: int) -> Row:
    """A variable that is needed at some lag counts as needed at every shorter one."""
    cohort = random_cohort(seed)
    cells, needed = cohort.law.cells, dict[int, int]()
    waiting = [outcome := seed % len(cells)]
    for state in waiting:
        for variable, lag in cells[state]:
            needed[variable] = max(needed.get(variable, 0), lag)
            waiting += [variable] * (variable < len(cells) and variable not in waiting)
    kept = list(select_state(cohort.data.states, cohort.data.actions, outcome=outcome).lags.values())
    lags = [needed.get(variable, 0) for variable in range(len(kept))]
    return {"needed": lags, "kept": kept, "both": sum(map(min, lags, kept))}


def compare_exports(path: Path, config: Path | None, outcome: str) -> None:
    """Held-out errors from each export's columns, on the transitions that all three have."""
    settings = (read_toml(config) if config else {}) | {"outcome": outcome}
    with tempfile.TemporaryDirectory() as folder:
        steps = analyse(path, settings, out=folder, n_jobs=-1).sufficient_order
        exports = {
            "the selected state": export_transitions(path, result=folder, reward=outcome),
            "the advised steps with every adjustment's terms": export_transitions(
                path, steps, result=folder, reward=outcome
            ),
            "the advised steps alone": export_transitions(
                path, steps, reward=outcome, config=settings, holes="mark"
            ),
        }
    rows = {}
    for name, each in exports.items():
        episode = np.r_[0, np.cumsum(each.terminals + each.timeouts)[:-1]].astype(int)
        stays = np.array(each.episode_stays or each.episode_patients)[episode]
        rows[name] = {(stays[i], np.asarray(each.steps)[i]): i for i in np.flatnonzero(each.timeouts == 0)}
    shared = sorted(set.intersection(*map(set, rows.values())))
    print_head("Columns", "Number", "Ridge", "Boosted trees")
    for name, each in exports.items():
        chosen = [rows[name][key] for key in shared]
        table = StandardScaler().fit_transform(np.c_[each.observations, each.actions][chosen])
        target, errors = each.rewards[chosen], []
        for learner in (Ridge(), HistGradientBoostingRegressor(random_state=0)):
            forecast = cross_val_predict(
                learner, table, target, groups=np.asarray(each.folds)[chosen], cv=GroupKFold(5)
            )
            errors.append(f"{np.sqrt(np.mean((target - forecast) ** 2)):.2f}")
        print_row(name, each.observations.shape[1], *errors)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=("seek", "grammar", "cohort"))
    parser.add_argument("path", type=Path, nargs="?")
    parser.add_argument("--config", type=Path)
    parser.add_argument("--outcome", default="glucose")
    parser.add_argument("--runs", type=positive)
    add_run_options(parser)
    args = parser.parse_args()
    warnings.simplefilter("ignore", OrderWarning)
    seeds = range(args.first_seed, args.first_seed + (args.runs or (40 if args.study == "seek" else 200)))
    if args.study == "cohort":
        compare_exports(args.path, args.config, args.outcome)
    elif args.study == "seek":
        rows = run_all(
            measure_seek,
            [{"model": model, "seed": seed} for model in SEEK for seed in seeds],
            args.jobs,
            args.out,
        )
        print_head("Model", "Exactly the two states, at lag 1")
        for model in SEEK:
            right = sum(row["kept"] == {"state 1": 1, "state 2": 1} for row in rows if row["model"] == model)
            print_row(model, f"{right} of {len(seeds)}")
    else:
        rows = run_all(measure_grammar, [{"seed": seed} for seed in seeds], args.jobs, args.out)
        both, needed, kept = (
            np.sum([np.sum(row[key]) for row in rows]) for key in ("both", "needed", "kept")
        )
        print(
            f"{both / needed:.3f} of the needed cells were kept, and {both / kept:.3f} of those kept were "
            "needed."
        )


if __name__ == "__main__":
    main()
