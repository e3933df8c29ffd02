"""Why the published formula falls short: its regressors' held-out error, and its signal against its floor.

python benchmarks/plugin.py tune      candidate regressors by held-out error, never by the order found
python benchmarks/plugin.py score     the orders that the best of them find, on fresh seeds
"""

import argparse
from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from orderlib.estimate.plugin import Regress, boosted, draw_directions, forest, lagged, plugin_gamma
from orderlib.estimate.rule import apply_rule
from orderlib.estimate.settings import EstimatorSettings
from orderlib.panel.build import Panel, build_panel
from orderlib.regression.folds import split_patients
from orderlib.simulate import simulate
from orderlib.study.batches import PAPER

TUNING_SEED, FIRST_SEED, WINDOWS = 0, 1000, (1, 3, 8)
#: The least held-out errors that `tune` finds, and the number of runs on which each is scored.
TUNED: dict[str, tuple[Regress, int]] = {
    "LightGBM": (
        partial(
            boosted, rounds=60, learning_rate=0.1, num_leaves=12, min_gain_to_split=4, min_data_in_leaf=15
        ),
        20,
    ),
    "forest": (partial(forest, max_depth=8, min_samples_leaf=10, max_features=1.0), 10),
}


def constant(features: np.ndarray, targets: np.ndarray, new: np.ndarray) -> np.ndarray:
    return np.tile(targets.mean(axis=0), (len(new), 1))


def candidates() -> Iterator[tuple[str, Regress]]:
    yield from (("LightGBM as shipped", boosted), ("forest as shipped", forest))
    yield from ((f"{name}, tuned", regress) for name, (regress, _) in TUNED.items())
    for leaves, (rounds, rate), gain in product((4, 12), ((20, 0.4), (60, 0.1)), (0, 7, 14, 21)):
        options: dict[str, Any] = {"rounds": rounds, "learning_rate": rate}
        options |= {"num_leaves": leaves, "min_gain_to_split": gain}
        yield f"LightGBM {options}", partial(boosted, **options)
    for depth, leaf, share in product((3, 6, None), (20, 60), (0.33, 1.0)):
        shape: dict[str, Any] = {"max_depth": depth, "min_samples_leaf": leaf, "max_features": share}
        yield f"forest {shape}", partial(forest, **shape)


def drawn(model: str, seed: int) -> tuple[Panel, np.ndarray, np.ndarray, np.ndarray]:
    """The panel, its halves, μ and ν, as the study has them."""
    data = simulate(model, seed=seed)
    panel = build_panel(data.states, data.actions)
    return panel, split_patients(panel, seed, 0), *draw_directions(panel, EstimatorSettings(seed=seed), 0)


def held_out_error(regress: Regress, model: str) -> float:
    """The mean squared error of g₁, g₂ and g₃ on the other half."""
    panel, half, mu, nu = drawn(model, TUNING_SEED)
    future, past, errors = np.exp(1j * panel.x[:, : panel.p] @ mu), np.exp(1j * panel.x @ nu), []
    for m in WINDOWS:
        ends = panel.targets(m, half)
        features, fit = lagged(panel, ends, m), half[ends] == 0
        for y in (future[ends] * past[ends - m - 1], future[ends], past[ends - m - 1]):
            errors.append(np.mean(np.abs(y[~fit] - regress(features[fit], y[fit], features[~fit])) ** 2))
    return float(np.mean(errors))


def tune() -> None:
    """Each error is in per cent of a constant's."""
    print("Regressor", *PAPER, "mean", sep="\t")
    base = np.array([held_out_error(constant, model) for model in PAPER])
    for name, regress in candidates():
        errors = 100 * np.array([held_out_error(regress, model) for model in PAPER]) / base
        print(name, *(f"{error:.2f}" for error in (*errors, errors.mean())), sep="\t", flush=True)


def share_learnt(regress: Regress, model: str, seed: int) -> float:
    """Of what the true g₂ of order 2 explains. Models 1 and 2 have normal noise, so its error is known."""
    panel, half, mu, _ = drawn(model, seed)
    ends = panel.targets(2, half)
    features, fit, y = lagged(panel, ends, 2), half[ends] == 0, np.exp(1j * panel.x[ends, : panel.p] @ mu)
    none, ours = (
        np.mean(np.abs(y[~fit] - each(features[fit], y[fit], features[~fit])) ** 2)
        for each in (constant, regress)
    )
    least = np.mean(1 - np.exp(-3 / panel.p * np.sum((mu / panel.scale[: panel.p, None]) ** 2, axis=0)))
    return float((none - ours) / (none - least))


def score() -> None:
    print("Regressor", "Model", "Right", "Median Π(1)", "Π(2)", "Share of g₂ learnt", "Orders", sep="\t")
    settings = EstimatorSettings(method="plugin")
    for (name, (regress, runs)), model in product(TUNED.items(), PAPER):
        pis, orders, seeds = [], [], range(FIRST_SEED, FIRST_SEED + runs)
        for seed in seeds:
            panel, half, mu, nu = drawn(model, seed)
            pis.append(plugin_gamma(panel, half, mu, nu, settings, regress).max(axis=(1, 2)))
            orders.append(apply_rule(pis[-1], int(half.sum()), settings).k_hat)
        learnt = [share_learnt(regress, model, seed) for seed in seeds if model.startswith("model")]
        cells = [f"{orders.count(2)} of {runs}", *(f"{pi:.3f}" for pi in np.median(pis, axis=0)[:2])]
        print(name, model, *cells, f"{np.median(learnt):.2f}" if learnt else "", orders, sep="\t", flush=True)


def main() -> None:
    parts = {"tune": tune, "score": score}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=parts)
    with threadpool_limits(1):
        parts[parser.parse_args().part]()


if __name__ == "__main__":
    main()
