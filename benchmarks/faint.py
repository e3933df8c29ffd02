"""How faint a last lag is still found: the share of runs with the right order, by what the lag removes.

python benchmarks/faint.py [--runs 20] [--shares 0.25 1 4] [--first-seed 1000] [--jobs 1] [--out FILE]
"""

import argparse

import numpy as np
from runs import Row, add_run_options, positive, print_head, print_row, run_all

from orderlib import InputError, estimate_order
from orderlib.simulate.process import Simulated, drive

ORDER = 3
SIZES = ((6, 450), (40, 500))
PERCENTS = (0.25, 0.5, 1.0, 2.0, 4.0)
FORMS = ("linear", "nonlinear")


def cohort(form: str, share: float, patients: int, steps: int, seed: int) -> Simulated:
    """Three states and a coin. The third lag removes exactly `share` of the first state's squared error.

    It enters through the third state, which is white noise. Nothing else follows that state, so later steps
    say nothing about it, and a term of variance v has the share v / (1 + v).
    """
    weight = np.sqrt(share / (1 - share))

    def step(s: np.ndarray, a: np.ndarray, e: np.ndarray) -> np.ndarray:
        old = s[-ORDER][:, 2]
        term = old if form == "linear" else (np.abs(old) - np.sqrt(2 / np.pi)) / np.sqrt(1 - 2 / np.pi)
        return (0.5 * s[-1] - 0.3 * a[-1]) * [1, 1, 0] + weight * term[:, None] * [1, 0, 0] + e

    return drive(np.random.default_rng([seed, patients, steps]), patients, steps, 3, step)


def measure(form: str, percent: float, patients: int, steps: int, seed: int) -> Row:
    data = cohort(form, percent / 100, patients, steps, seed)
    try:
        return {"order": estimate_order(data.states, data.actions, seed=seed).order}
    except InputError:
        return {"order": None}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=positive, default=20, metavar="N", help="default: 20")
    parser.add_argument("--shares", type=float, nargs="+", default=PERCENTS, metavar="PERCENT")
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=FORMS)
    add_run_options(parser)
    options = parser.parse_args()
    if not all(0 < percent < 100 for percent in options.shares):
        parser.error("--shares are per cent, between 0 and 100.")
    seeds = range(options.first_seed, options.first_seed + options.runs)
    print_head("Last lag", "Steps", *(f"{percent:g}%" for percent in options.shares))
    for form in options.forms:
        for patients, steps in SIZES:
            cell = {"form": form, "patients": patients, "steps": steps}
            cases = [
                cell | {"percent": percent, "seed": seed} for percent in options.shares for seed in seeds
            ]
            right = [row["order"] == ORDER for row in run_all(measure, cases, options.jobs, options.out)]
            shares = np.reshape(right, (-1, options.runs)).mean(axis=1)
            print_row(form, f"{patients * steps:,}", *(f"{share:.2f}" for share in shares))
    print(f"\nThe share of {options.runs} runs with the right order, by the share that the last lag removes.")


if __name__ == "__main__":
    main()
