"""Regression on a window: a smooth fit first, then LightGBM on what the screen finds left."""

import numpy as np

from orderlib.estimate.basis import Window
from orderlib.estimate.ridge import BlockRidge
from orderlib.estimate.screen import Screen
from orderlib.estimate.trees import Trees


class Fold:
    """Regressors that learn from the rows `fit` of a window and are judged on the rows `held`."""

    def __init__(self, window: Window, design: np.ndarray, fit: slice, held: slice) -> None:
        self.window, self.fit, self.held = window, fit, held
        self.screen = Screen(window.cuts[fit])
        self._design = design
        self._ridge = BlockRidge(design[fit], [block.shape[1] for block in window.blocks])
        self._trees = Trees(window.raw[fit])

    def residuals(self, targets: np.ndarray, boost: bool = True) -> np.ndarray:
        """What the window leaves unexplained of centred `targets`, in all rows."""
        coefficients = self._ridge.fit(targets[self.fit])
        left = targets - self._design[:, : len(coefficients)] @ coefficients
        if boost:
            for j in np.flatnonzero(self.screen.best(left[self.fit]).passed):
                left[:, j] -= self._trees.fit_predict(left[self.fit, j], self.window.raw)
        return self.window.centre(left)

    def predict_held(self, targets: np.ndarray) -> np.ndarray:
        """LightGBM's prediction in the held-out rows; the plain mean where the screen finds nothing."""
        known, features = targets[self.fit], self.window.raw[self.held]
        predicted = np.tile(known.mean(axis=0), (len(features), 1))
        for j in np.flatnonzero(self.screen.best(known).passed):
            predicted[:, j] = self._trees.fit_predict(known[:, j], features)
        return predicted


def make_folds(window: Window) -> tuple[Fold, Fold]:
    design = window.centre(np.hstack(window.blocks))
    first, second = window.halves
    return Fold(window, design, first, second), Fold(window, design, second, first)


def out_of_fold(folds: tuple[Fold, Fold], targets: np.ndarray, boost: bool = True) -> np.ndarray:
    """Each row's residual under the regressor that did not see it."""
    centred = folds[0].window.centre(targets)
    residuals = np.empty_like(centred)
    for fold in folds:
        residuals[fold.held] = fold.residuals(centred, boost)[fold.held]
    return residuals
