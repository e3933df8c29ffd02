"""The estimator's speed and memory, as ratios within one run. Run it on an idle machine.

python benchmarks/speed.py [recipe] [peer] [release] [variables] [cores]

The literal recipe is timed on 6 of its 36 pairs (k, q), in one of its B directions and on one split, and that
time is scaled to all pairs and directions. Our side is the order with its shares, also on one split.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from peer import PEER_SECONDS, cpu_limit, pcmci
from recipes import literal_cell
from release import alone
from threadpoolctl import threadpool_limits

from orderlib import OrderResult, estimate_order
from orderlib.estimate.plugin import draw_directions
from orderlib.estimate.settings import EstimatorSettings
from orderlib.panel.build import build_panel
from orderlib.regression.folds import split_patients
from orderlib.simulate import simulate
from orderlib.simulate.process import Simulated

RELEASE = "6db5f94"
PAPER = [("model1-p3", 6, 450), ("model1-p3", 12, 925)]
K, Q = EstimatorSettings().max_order, EstimatorSettings().reach
#: A sample of the (k, q) grid whose mean k and q are those of the whole grid.
CELLS = [(1, 2), (2, 5), (3, 0), (4, 3), (5, 1), (6, 4)]


def timed(work: Callable[[], object], repeats: int = 1) -> np.ndarray:
    """Median CPU and wall seconds."""
    times = []
    for _ in range(repeats):
        cpu, wall = time.process_time(), time.perf_counter()
        work()
        times.append([time.process_time() - cpu, time.perf_counter() - wall])
    return np.median(times, axis=0)


def default(data: Simulated, n_jobs: int = 1) -> OrderResult:
    return estimate_order(data.states, data.actions, n_jobs=n_jobs)


def stays(patients: int, steps: int, variables: int) -> Simulated:
    """Order 1, in as many variables as wanted."""
    rng = np.random.default_rng(0)
    states, actions = (
        rng.standard_normal((patients, steps, variables)),
        rng.integers(2, size=(patients, steps)),
    )
    for t in range(1, steps):
        states[:, t] += 0.6 * states[:, t - 1] - 0.3 * actions[:, t - 1, None]
    return Simulated(states, actions)


def literal_seconds(data: Simulated) -> float:
    panel, rng = build_panel(data.states, data.actions), np.random.default_rng(0)
    half, directions = split_patients(panel, 0, 0), draw_directions(panel, EstimatorSettings(), 0)[0].shape[1]
    sample = timed(lambda: [literal_cell(panel, half, k, q, rng) for k, q in CELLS])[0]
    return sample * K * (Q + 1) * directions / len(CELLS)


def recipe() -> None:
    for case in PAPER:
        data = simulate(*case)
        ours, literal = timed(partial(default, data), 5)[0], literal_seconds(data)
        print(f"{case}: {ours:.2f} CPU s; the literal recipe {literal:.0f}, {literal / ours:,.0f} times that")


def peer() -> None:
    """Needs tigramite, which is under the GPL and so no dependency."""
    for case in [*PAPER, ("wide", 500, 20), ("short-own-level", 600, 18)]:
        data = simulate(*case)
        ours = timed(partial(default, data), 3)[0]
        try:
            with cpu_limit(PEER_SECONDS):
                theirs = timed(partial(pcmci, data))[0]
            verdict = f"{theirs:.2f}, {theirs / ours:.1f} times as much"
        except TimeoutError:
            verdict = f"was stopped at {PEER_SECONDS}, {PEER_SECONDS / ours:.0f} times as much"
        print(f"{case}: {ours:.2f} CPU s; PCMCI with ParCorr {verdict}")


def release() -> None:
    """Needs a clone."""
    data = simulate("wide")
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(
            ["git", "archive", RELEASE, "orderlib"], cwd=Path(__file__).parents[1]
        )
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
        before, after = alone(data, Path(folder)), alone(data)
    assert before and after  # Only a limit stops a run.
    then, now = before["cpu"], after["cpu"]
    print(f"500 × 20 × 40: {now:.2f} CPU s; release {RELEASE} {then:.1f}, {then / now:.0f} times as much")


def variables() -> None:
    few, many = (timed(partial(default, stays(500, 20, count)), 3)[0] for count in (10, 40))
    print(f"From 10 to 40 variables: {few:.2f} to {many:.2f} CPU s, {many / few:.1f} times")


def cores() -> None:
    cases = {name: simulate(name) for name in ("wide-one-late", "own-dynamics")}
    cases |= {"too-long, 40 × 900": simulate("too-long", 40, 900), "9,000 × 13 × 20": stays(9_000, 13, 20)}
    for name, data in cases.items():
        results, times = [], []
        for n_jobs in (1, 2):
            started = time.perf_counter()
            results.append(default(data, n_jobs))
            times.append(time.perf_counter() - started)
        (one, two), same = times, results[0].gamma.equals(results[1].gamma)
        print(
            f"{name}: {one:.1f} s on one core, {two:.1f} s on two, ratio {one / two:.2f}; identical: {same}"
        )


def main() -> None:
    parts = {part.__name__: part for part in (recipe, peer, release, variables, cores)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown part: {', '.join(unknown)}")
    warnings.filterwarnings("ignore", "X does not have valid feature names")
    default(simulate(*PAPER[0]))  # Load the libraries before anything is timed.
    for name in chosen:
        with threadpool_limits(1):
            parts[name]()
        sys.stdout.flush()


if __name__ == "__main__":
    main()
