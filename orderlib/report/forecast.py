"""A check that needs no theory: how well k steps of history forecast patients whom the fit never saw."""

import numpy as np

from orderlib.estimate.trees import Trees
from orderlib.report.design import Design
from orderlib.report.evidence import Saved
from orderlib.report.sample import Sample, standard_error


class Forecast(Saved):
    """Root mean squared errors of one state variable's next value, in its own unit."""

    variable: str
    baseline: float  #: with no history: the standard deviation about the patient's or the half's mean
    error: tuple[float, ...]  #: with k = 1…K steps
    se: tuple[float, ...]  #: the standard error of the difference from the error with K steps


def forecast_errors(sample: Sample) -> tuple[Forecast, ...]:
    """Every k is fitted and scored on the same steps."""
    panel = sample.panel
    targets = sample.centre(panel.x[sample.ends, : sample.targets])
    scale = panel.scale[: sample.targets]
    losses = [(held_out_errors(sample, targets, k) * scale) ** 2 for k in range(1, sample.max_order + 1)]
    error = np.sqrt([loss.mean(axis=0) for loss in losses])
    # a − b = (a² − b²) / (a + b)
    se = np.array([standard_error(loss - losses[-1]) for loss in losses]) / (error + error[-1] + 1e-300)
    baseline = targets.std(axis=0) * scale
    return tuple(
        Forecast(variable=name, baseline=baseline[j], error=error[:, j].tolist(), se=se[:, j].tolist())
        for j, name in enumerate(panel.state_names[: sample.targets])
    )


def held_out_errors(sample: Sample, targets: np.ndarray, k: int) -> np.ndarray:
    """Each step's error under a regression on k steps, then LightGBM, both fitted on the other half."""
    design = Design(sample, sample.panel.x, k)
    features = np.hstack([design.past, design.context])
    errors = np.empty_like(targets)
    for fit, held in (sample.halves, sample.halves[::-1]):
        linear = _forecast(design, design.linear, targets, fit)
        trees = Trees(features[fit])
        for j, terms in enumerate(design.screen(targets, fit)):
            left = targets[:, j] - linear[:, j]
            if terms:
                # Bends run wild at a spike unlike any that they were fitted on, and a few such steps would
                # rule a squared error. So they may move a forecast only as far as they did in the fit.
                move = _forecast(design, design.matrix(terms), left, fit)
                left -= np.clip(move, move[fit].min(), move[fit].max())
            errors[held, j] = left[held] - trees.fit_predict(left[fit], features[held])
    return sample.centre(errors)


def _forecast(design: Design, x: np.ndarray, targets: np.ndarray, fit: slice) -> np.ndarray:
    return x @ (design.inverse(x[fit]) @ (x[fit].T @ targets[fit]))
