"""How far the shares left out, and the sufficient order, can be trusted.

python benchmarks/shares.py coverage          how often the 95% interval holds a known share
python benchmarks/shares.py stability PATH    a cohort's sufficient order on other seeds and patients
"""

import argparse
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np

from orderlib import OrderResult, OrderWarning, estimate_order
from orderlib.cohort.pipeline import load_cohort
from orderlib.estimate.search import estimate
from orderlib.settings import find_config, load_settings

#: The mean of the next state, from the last two. The noise is standard normal.
LAWS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "linear, weak": lambda last, before: 0.5 * last + 0.1 * before,
    "linear": lambda last, before: 0.5 * last + 0.3 * before,
    "curved": lambda last, before: 0.5 * last + 0.5 * np.cos(1.5 * before),
}
#: In a Gaussian autoregression of order 2, one step leaves out the square of the second slope.
EXACT_SHARES = {"linear, weak": 0.1**2, "linear": 0.3**2}
SIZES = ((6, 450), (30, 100), (500, 12))
FIRST_SEED, BURN_IN = 1000, 100
REPEATS, SUBSET = 5, 0.7


def series(law: str, patients: int, steps: int, seed: int) -> np.ndarray:
    """(patients, steps), from the stationary distribution."""
    states = np.random.default_rng(seed).standard_normal((BURN_IN + steps, patients))
    for t in range(2, len(states)):
        states[t] += LAWS[law](states[t - 1], states[t - 2])
    return states[BURN_IN:].T


def simulated_share(law: str, bins: int = 400) -> float:
    """The share that one step leaves out, from 8 million steps.

    All steps leave an error of 1. One step also leaves the variance of the law's mean given that step.
    """
    states = series(law, 4000, 2001, seed=0)
    last, before = states[:, 1:].ravel(), states[:, :-1].ravel()
    mean = LAWS[law](last, before)
    mean -= np.polyval(np.polyfit(last[::100], mean[::100], 1), last)  # So that it is flat within a bin.
    place = np.searchsorted(np.quantile(last[::10], np.arange(1, bins) / bins), last)
    unexplained = np.var(mean - (np.bincount(place, mean) / np.bincount(place))[place])
    return float(unexplained / (1 + unexplained))


@cache
def true_share(law: str) -> float:
    return EXACT_SHARES.get(law) or simulated_share(law)


def coverage(runs: int) -> None:
    print("| Model | Size | True share | Mean estimate | Mean width | Covered | Too low | Too high |")
    print("| --- " * 8 + "|")
    for law in LAWS:
        for patients, steps in SIZES:
            found = []
            for seed in range(FIRST_SEED, FIRST_SEED + runs):
                result = estimate_order(series(law, patients, steps, seed)[..., None], seed=seed)
                found.append([result.left_out[0, 0], result.left_out_low[0, 0], result.left_out_high[0, 0]])
            (share, low, high), truth = np.transpose(found), true_share(law)
            print(
                f"| {law} | {patients} × {steps} | {truth:.2%} | {share.mean():.2%} "
                f"| {np.mean(high - low):.2%} | {np.mean((low <= truth) & (truth <= high)):.3f} "
                f"| {np.sum(high < truth)} | {np.sum(low > truth)} |",
                flush=True,
            )
    print(f"\nThe share at k = 1, in {runs} runs of patients × steps. The last two columns count misses.")


def stability(path: Path, config: Path | None) -> None:
    settings = load_settings(config or find_config(path))
    panel = load_cohort(path, settings).panel(settings)
    print("| Run | Patients | Sufficient order | Order | Given | Largest share at k = 1, 2, … |")
    print("| --- " * 6 + "|")
    for seed in range(REPEATS):
        _show(f"seed {seed}", estimate(panel, settings.model_copy(update={"seed": seed})))
    for number in range(REPEATS):
        shuffled = np.random.default_rng(FIRST_SEED + number).permutation(panel.patients)
        kept = np.isin(panel.patient, shuffled[: round(SUBSET * panel.patients)])
        _show(f"subset {number + 1}", estimate(panel.take(np.flatnonzero(kept)), settings))


def _show(run: str, result: OrderResult) -> None:
    shares = ", ".join(f"{share:.1%}" for share in np.fmax.reduce(result.left_out, axis=1))
    print(
        f"| {run} | {result.patients} | {result.sufficient_order or 'none'} "
        f"| {result.order or 'not reached'} | {', '.join(result.given) or 'nothing'} | {shares} |",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("coverage").add_argument("--runs", type=int, default=200)
    cohort = commands.add_parser("stability")
    cohort.add_argument("path", type=Path)
    cohort.add_argument("--config", type=Path, help="a settings file, as for `mdp-order run`")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", OrderWarning)
    if arguments.command == "coverage":
        coverage(arguments.runs)
    else:
        stability(arguments.path, arguments.config)


if __name__ == "__main__":
    main()
