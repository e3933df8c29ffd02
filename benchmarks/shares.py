"""How far the shares left out, and the sufficient order, can be trusted.

python benchmarks/shares.py coverage          how often the 95% interval holds a known share
python benchmarks/shares.py stability PATH    a cohort's sufficient order on subsets of its patients
"""

import argparse
import warnings
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import lightgbm
import numpy as np
from runs import Row, add_run_options, positive, print_head, print_row, run_all
from scipy.special import expit

from orderlib import InputError, OrderResult, OrderWarning, estimate_order
from orderlib.cohort.pipeline import load_cohort
from orderlib.estimate.search import estimate
from orderlib.settings import find_config, load_settings
from orderlib.simulate.process import Simulated, drive, hide

#: The values of k at which the first state's share is scored.
SCORED = (1, 2, 3)
ORACLE_SIZE = (2000, 200)
FIRST_SEED, SUBSETS, SUBSET = 1000, 10, 0.7
#: From a lag, the values of the first state, of the second, or of the action.
Past = Callable[[int], np.ndarray]


@dataclass(frozen=True)
class Law:
    """The law of the first of two states. The second is an autoregression of order 1 with the slope 0.5."""

    mean: Callable[[Past, Past, Past], np.ndarray]
    order: int
    patients: int = 10
    steps: int = 400
    scale: Callable[[Past], np.ndarray | float] = lambda s: 1.0
    noise: str = "normal"  #: or skewed, or heavy-tailed; each has unit variance
    policy: str = "coin"  #: or dose, or reactive
    holes: float = 0.0

    def draw(self, rng: np.random.Generator, patients: int, steps: int) -> Simulated:
        """The complete data."""

        def step(states: np.ndarray, actions: np.ndarray, e: np.ndarray) -> np.ndarray:
            s, u, a = _pasts(lambda lag: np.column_stack([states[-lag], actions[-lag]]))
            if self.noise == "skewed":
                e[:, 0] = rng.exponential(size=patients) - 1
            elif self.noise == "heavy-tailed":
                e[:, 0] = rng.standard_t(5, patients) * np.sqrt(3 / 5)
            return np.column_stack([self.mean(s, u, a) + self.scale(s) * e[:, 0], 0.5 * u(1) + e[:, 1]])

        def policy(states: np.ndarray) -> np.ndarray:
            if self.policy == "dose":
                return rng.exponential(size=patients)
            return rng.random(patients) < (expit(states[:, 0]) if self.policy == "reactive" else 0.5)

        return drive(rng, patients, steps, 2, step, policy)


def _pasts(step: Past) -> tuple[Past, Past, Past]:
    return (lambda lag: step(lag)[:, 0]), (lambda lag: step(lag)[:, 1]), (lambda lag: step(lag)[:, 2])


def _fading(s: Past, u: Past, a: Past) -> np.ndarray:
    return 0.3 * s(1) + 0.2 * s(2) + 0.15 * s(3) + 0.12 * s(4) - 0.3 * a(1)


def _late_action(s: Past, u: Past, a: Past) -> np.ndarray:
    return 0.5 * s(1) - 0.4 * a(2) - 0.4 * a(3) - 0.3 * a(4)


def _crossed(s: Past, u: Past, a: Past) -> np.ndarray:
    return 0.4 * s(1) + 0.25 * u(2) + 0.2 * u(4) - 0.3 * a(1)


LAWS = {
    "weak second lag": Law(lambda s, u, a: 0.5 * s(1) + 0.1 * s(2) - 0.3 * a(1), 2),
    "fading lags": Law(_fading, 4, 40, 100),
    "late action, reactive policy": Law(_late_action, 4, policy="reactive"),
    "late dose, short series": Law(
        lambda s, u, a: 0.5 * s(1) - 0.2 * a(2) - 0.2 * a(4), 4, 250, 20, policy="dose"
    ),
    "cosine": Law(lambda s, u, a: 0.5 * s(1) + 0.5 * np.cos(1.5 * u(3)) - 0.3 * a(1), 3, 8, 450),
    "action times state": Law(lambda s, u, a: 0.4 * s(1) + 0.25 * (2 * a(1) - 1) * u(3), 3, 30, 120),
    "holes": Law(_crossed, 4, 12, 400, holes=0.1),
    "holes and late action": Law(_late_action, 4, 50, 100, holes=0.05),
    "skewed noise": Law(_crossed, 4, 30, 120, noise="skewed"),
    "heavy tails": Law(_fading, 4, noise="heavy-tailed"),
    "changing variance": Law(_crossed, 4, 20, 200, scale=lambda s: np.sqrt(0.5 + 0.3 * s(1) ** 2)),
    "skew, changing variance and holes": Law(
        _late_action, 4, 25, 200, lambda s: 0.5 + expit(s(1)), "skewed", "reactive", 0.05
    ),
}


def true_share(law: str, k: int) -> Row:
    """The share that k steps leave out of the complete data, from about 400,000 steps.

    All steps leave the variance of the noise. Fewer also leave the variance of the law's mean given those
    steps. The oracle regresses that mean, which has no noise, by least squares and then by boosted trees, and
    takes the error on other patients.
    """
    chosen = LAWS[law]
    if k >= chosen.order:
        return {"share": 0.0}
    data = chosen.draw(np.random.default_rng(0), *ORACLE_SIZE)
    values = np.dstack([data.states, np.asarray(data.actions)])
    steps = {lag: values[:, chosen.order - lag : -lag].reshape(-1, 3) for lag in range(1, chosen.order + 1)}
    s, u, a = _pasts(steps.__getitem__)
    mean = chosen.mean(s, u, a)
    x, half = np.column_stack([np.ones(len(mean)), *(steps[lag + 1] for lag in range(k))]), len(mean) // 2
    residuals = mean - x @ np.linalg.lstsq(x[:half], mean[:half])[0]
    settings = {
        "verbose": -1,
        "num_threads": 1,
        "max_bin": 63,
        "min_data_in_leaf": 200,
        "learning_rate": 0.15,
    }
    trees = lightgbm.train(settings, lightgbm.Dataset(x[:half], residuals[:half]), 50)
    left = residuals[half:] - trees.predict(x[half:], num_threads=1)
    lost = min(np.var(left), np.var(residuals[half:]))
    return {"share": lost / (lost + np.mean(chosen.scale(s) ** 2))}


def intervals(law: str, seed: int) -> Row:
    """The first state's share and its interval at each scored k. They are NaN after a refusal."""
    chosen, rng = LAWS[law], np.random.default_rng([seed, zlib.crc32(law.encode())])
    data = hide(rng, chosen.draw(rng, chosen.patients, chosen.steps), chosen.holes)
    try:
        result = estimate_order(data.states, data.actions, seed=seed)
    except InputError:
        return {"intervals": [[None] * 3] * len(SCORED)}
    found = np.array([result.left_out, result.left_out_low, result.left_out_high])[:, : len(SCORED), 0].T
    return {"intervals": [[None if np.isnan(end) else end for end in row] for row in found.tolist()]}


def coverage(laws: Sequence[str], seeds: range, jobs: int, out: Path | None) -> None:
    print_head(
        "Law", "Size", "True shares", "Mean estimates", "Mean width", "Covered", "By k", "Too low", "Too high"
    )
    covered, truths, unknown = [], [], 0
    for law in laws:
        oracle = run_all(true_share, [{"law": law, "k": k} for k in SCORED], 1, out)
        rows = run_all(intervals, [{"law": law, "seed": seed} for seed in seeds], jobs, out)
        truth = np.array([row["share"] for row in oracle])
        share, low, high = np.array([row["intervals"] for row in rows], dtype=float).transpose(2, 0, 1)
        holds = (low <= truth) & (truth <= high)
        covered.append(holds.mean(axis=0))
        truths.append(truth)
        unknown += int(np.isnan(high - low).sum())
        print_row(
            law,
            f"{LAWS[law].patients} × {LAWS[law].steps}",
            _percents(truth),
            _percents(np.nanmean(share, axis=0)),
            f"{np.nanmean(high - low):.1%}",
            f"{holds.mean():.3f}",
            ", ".join(f"{each:.2f}" for each in covered[-1]),
            np.sum(high < truth),
            np.sum(low > truth),
        )
    above_zero = np.array(covered)[np.array(truths) > 0].mean()
    print(
        f"\nOverall, {np.mean(covered):.3f} of the intervals cover, and {above_zero:.3f} where the true "
        f"share is above 0. These are the first state's shares at k = 1 to {SCORED[-1]}, in {len(seeds)} "
        f"runs a law. The last two columns count misses. {unknown} intervals were unknown, and are misses."
    )


def stability(path: Path, config: Path | None, splits: int | None) -> None:
    settings = load_settings(config or find_config(path))
    if splits is not None:
        settings = settings.model_copy(update={"splits": splits})
    panel = load_cohort(path, settings).panel(settings)
    print_head(
        "Run", "Patients", "Sufficient order", "Range", "Order", "Given", "Largest share at k = 1, 2, …"
    )
    whole, close = estimate(panel, settings), 0
    _show("whole cohort", whole)
    beyond = settings.max_order + 1
    for number in range(SUBSETS):
        shuffled = np.random.default_rng(FIRST_SEED + number).permutation(panel.patients)
        kept = np.isin(panel.patient, shuffled[: round(SUBSET * panel.patients)])
        try:
            result = estimate(panel.take(np.flatnonzero(kept)), settings)
        except InputError as refusal:
            print_row(f"subset {number + 1}", "", "refused", "", "", "", refusal)
            continue
        _show(f"subset {number + 1}", result)
        close += abs((result.sufficient_order or beyond) - (whole.sufficient_order or beyond)) <= 1
    print(
        f"\n{close} of {SUBSETS} subsets of {SUBSET:.0%} of the patients lie within one step of the whole "
        f"cohort's sufficient order. None counts as {beyond}."
    )


def _show(run: str, result: OrderResult) -> None:
    print_row(
        run,
        result.patients,
        result.sufficient_order or "none",
        " to ".join(str(end or "none") for end in result.sufficient_range),
        result.order or "not reached",
        ", ".join(result.given) or "nothing",
        _percents(np.fmax.reduce(result.left_out, axis=1)),
    )


def _percents(shares: np.ndarray) -> str:
    return ", ".join(f"{share:.1%}" for share in shares)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    commands = parser.add_subparsers(dest="command", required=True)
    known = commands.add_parser("coverage")
    known.add_argument("--runs", type=positive, default=50, metavar="N", help="for each law (default: 50)")
    known.add_argument("--laws", nargs="+", choices=LAWS, default=list(LAWS), metavar="NAME")
    add_run_options(known)
    cohort = commands.add_parser("stability")
    cohort.add_argument("path", type=Path)
    cohort.add_argument("--config", type=Path, help="a settings file, as for `mdp-order run`")
    cohort.add_argument("--splits", type=positive, metavar="N", help="default: as the settings say")
    options = parser.parse_args()
    warnings.simplefilter("ignore", OrderWarning)
    if options.command == "coverage":
        seeds = range(options.first_seed, options.first_seed + options.runs)
        coverage(options.laws, seeds, options.jobs, options.out)
    else:
        stability(options.path, options.config, options.splits)


if __name__ == "__main__":
    main()
