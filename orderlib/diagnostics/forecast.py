"""A check that needs no theory: how well k steps of history forecast patients whom the fit never saw."""

import numpy as np

from orderlib.diagnostics.sample import Sample, standard_error
from orderlib.diagnostics.terms import Design
from orderlib.estimate.regressors.trees import Trees
from orderlib.saved import Saved

#: A regression takes at most one column for so many rows.
ROWS_PER_COLUMN = 5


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
        linear_gram = design.gram(design.linear[fit])
        trees = Trees(features[fit])
        for j, terms in enumerate(design.screen(targets, fit)):
            left = targets[:, j] - _stepwise(design.linear, linear_gram, targets[:, j], fit)
            if terms:
                x = design.matrix(terms)
                move = _stepwise(x, design.gram(x[fit]), left, fit)
                # Bends run wild at a spike unlike any that they were fitted on, and a few such steps would
                # rule a squared error. So they may move a forecast only as far as they did in the fit.
                left -= np.clip(move, move[fit].min(), move[fit].max())
            errors[held, j] = left[held] - trees.fit_predict(left[fit], features[held])
    return sample.centre(errors)


def _stepwise(x: np.ndarray, gram: np.ndarray, y: np.ndarray, fit: slice) -> np.ndarray:
    """The forecast of y in all rows, from the columns that forward selection by BIC takes.

    With every column in, the error would rise with k, and in a small cohort hide a real fall.
    """
    rows, products = len(y[fit]), x[fit].T @ y[fit]
    # What is left of each column, of its product with y, and of y, once the chosen columns are taken out.
    norms, scores, loss = np.diag(gram).copy(), products.copy(), y[fit] @ y[fit]
    chosen: list[int] = []
    factor = np.empty((0, len(gram)))
    while len(chosen) < min(len(gram), rows // ROWS_PER_COLUMN):
        gains = scores**2 / np.maximum(norms, 1e-12)
        gains[chosen] = 0
        best = int(gains.argmax())
        if gains[best] <= np.log(rows) * loss / rows:
            break
        step = (gram[best] - factor[:, best] @ factor) / np.sqrt(norms[best])
        scores, norms = scores - step * scores[best] / np.sqrt(norms[best]), norms - step**2
        factor, loss = np.vstack([factor, step]), loss - gains[best]
        chosen.append(best)
    return x[:, chosen] @ np.linalg.solve(gram[np.ix_(chosen, chosen)], products[chosen])
