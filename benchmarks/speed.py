"""The estimator's speed and memory, as ratios within one run. Run it on an idle machine.

python benchmarks/speed.py [recipes] [cores] [rows] [memory]
"""

import argparse
import cProfile
import pstats
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from recipes import PlainWindow, literal_cell
from threadpoolctl import threadpool_limits

from orderlib import OrderResult, estimate_order
from orderlib.estimate.jobs import count_directions
from orderlib.estimate.panel import build_panel
from orderlib.estimate.settings import EstimatorSettings
from orderlib.estimate.split import split_patients
from orderlib.simulate import simulate
from orderlib.simulate.process import Simulated

MODEL = "model1-p3"
SIZES = [(6, 450), (12, 925)]
K, Q = EstimatorSettings().max_order, EstimatorSettings().reach
#: Samples of the (k, q) grid whose mean k and q are those of the whole grid.
CELLS = {"lightgbm": [(1, 2), (2, 5), (3, 0), (4, 3), (5, 1), (6, 4)], "forest": [(3, 3), (4, 2)]}


def timed(work: Callable[[], object], repeats: int = 1) -> np.ndarray:
    """Median CPU and wall seconds."""
    times = []
    for _ in range(repeats):
        cpu, wall = time.process_time(), time.perf_counter()
        work()
        times.append([time.process_time() - cpu, time.perf_counter() - wall])
    return np.median(times, axis=0)


def default(data: Simulated, splits: int = 1, n_jobs: int = 1) -> OrderResult:
    return estimate_order(data.states, data.actions, splits=splits, n_jobs=n_jobs)


def boosting(data: Simulated) -> np.ndarray:
    """CPU and wall seconds of the default method inside `Booster.update`."""
    seconds = []
    for clock in (time.process_time, time.perf_counter):
        profile = cProfile.Profile(clock)
        profile.runcall(default, data)
        calls = pstats.Stats(profile).stats.items()  # type: ignore[attr-defined]
        seconds.append(
            sum(row[3] for (file, _, name), row in calls if "lightgbm" in file and name == "update")
        )
    return np.array(seconds)


def recipe_times(data: Simulated) -> dict[str, np.ndarray]:
    panel, rng = build_panel(data.states, data.actions), np.random.default_rng(0)
    half, directions = split_patients(panel, 0, 0), count_directions(panel.steps, None, bounded=False)

    def literal(learner: str) -> np.ndarray:
        sample = timed(lambda: [literal_cell(panel, half, k, q, learner, rng) for k, q in CELLS[learner]])
        return sample * K * (Q + 1) * directions / len(CELLS[learner])

    def plain() -> object:
        return [PlainWindow(panel, half, m).gamma(directions, rng) for m in range(1, K + Q + 1)]

    return {
        "default method": timed(partial(default, data), 5),
        "floor: its time inside boosting": boosting(data),
        "debiased recipe, written plainly": timed(plain),
        "literal recipe, LightGBM": literal("lightgbm"),
        "literal recipe, random forests": literal("forest"),
    }


def recipes() -> None:
    print("| Size | What | CPU s | Wall s | CPU ÷ default |\n| --- | --- | ---: | ---: | ---: |")
    for size in SIZES:
        with threadpool_limits(1):
            times = recipe_times(simulate(MODEL, *size))
        for name, (cpu, wall) in times.items():
            ratio = cpu / times["default method"][0]
            print(f"| {size[0]} × {size[1]} | {name} | {cpu:,.2f} | {wall:,.2f} | {ratio:,.2f} |")


def cores() -> None:
    for size, splits in [(SIZES[0], 1), (SIZES[0], 5), (SIZES[1], 1), (SIZES[1], 5)]:
        data = simulate(MODEL, *size)
        one, two = (timed(partial(default, data, splits, n_jobs), 3)[1] for n_jobs in (1, 2))
        same = default(data, splits, 1).gamma.equals(default(data, splits, 2).gamma)
        print(
            f"Two cores, {size[0]} × {size[1]}, splits = {splits}: {one:.2f} s to {two:.2f} s wall, "
            f"{one / two:.2f} times faster; identical numbers: {same}"
        )


def rows() -> None:
    for patients, steps in SIZES:
        small = timed(partial(default, simulate(MODEL, patients, steps)), 3)[0]
        large = timed(partial(default, simulate(MODEL, 10 * patients, steps)))[0]
        print(
            f"Ten times {patients} × {steps}: {small:.2f} s to {large:.2f} s CPU, {large / small:.1f} times"
        )


def memory() -> None:
    """In a process of its own, so that the peak is this estimate's."""
    code = (
        "from orderlib import estimate_order; from orderlib.simulate import simulate;"
        f"d = simulate({MODEL!r}, 1000, 1000); print(estimate_order(d.states, d.actions, n_jobs=2).order)"
    )
    started = time.perf_counter()
    order = subprocess.check_output([sys.executable, "-c", code], text=True).strip()
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    print(
        f"1,000 × 1,000 on two threads: order {order}, peak {peak:.2f} GB, "
        f"{usage.ru_utime + usage.ru_stime:.0f} s of CPU, {time.perf_counter() - started:.0f} s of wall time"
    )


def main() -> None:
    parts = {part.__name__: part for part in (recipes, cores, rows, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown part: {', '.join(unknown)}")
    warnings.filterwarnings("ignore", "X does not have valid feature names")
    default(simulate(MODEL))  # Load the libraries before anything is timed.
    for name in chosen:
        parts[name]()
        print(flush=True)


if __name__ == "__main__":
    main()
