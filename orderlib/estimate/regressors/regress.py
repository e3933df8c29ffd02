"""Regression on a window: a smooth fit first, then LightGBM on what is left."""

import numpy as np

from orderlib.estimate.regressors.basis import Window
from orderlib.estimate.regressors.least_squares import BlockRidge
from orderlib.estimate.regressors.screen import PairScreen, Screen
from orderlib.estimate.regressors.trees import SPARING, THOROUGH, Trees


class Regressor:
    """Learns from all rows of a window and gives their centred residuals."""

    def __init__(self, window: Window) -> None:
        self.window = window
        self._ridge = BlockRidge(window.terms, window.blocks, window.starts)
        self._screen = Screen(window.cuts)
        self._pairs = PairScreen(window.raw, window.past.shape[1])
        self._trees = Trees(window.raw)

    def smooth(self, targets: np.ndarray) -> np.ndarray:
        """Residuals of the ridge alone."""
        return self._ridge.residuals(targets)

    def boost(self, left: np.ndarray, insist: bool = False) -> np.ndarray:
        """What LightGBM leaves of smooth residuals. It runs where a screen finds more, or if we `insist`."""
        left = left.copy(order="F")
        boosted = np.zeros(left.shape[1], dtype=bool)
        if not insist:
            for i, column in enumerate(left.T):
                if pairs := self._pairs.best(column):
                    products = self.smooth(pairs[1])
                    column -= products @ np.linalg.lstsq(products, column, rcond=1e-6)[0]
                    column -= Trees(np.hstack(pairs)).fit_predict(column)
                    boosted[i] = True
        for j in np.flatnonzero(self._screen.best(left).passed | insist):
            left[:, j] -= self._trees.fit_predict(left[:, j], effort=THOROUGH if insist else SPARING)
            boosted[j] = True
        # The first ridge fit took what the trees have now explained for noise, so it is worth repeating.
        if boosted.any():
            left[:, boosted] = self.smooth(left[:, boosted])
        return left


class Fold:
    """One half of a window that learns, `fit`, and the other that judges, `held`."""

    def __init__(self, window: Window, fit: slice, held: slice) -> None:
        self.window, self.fit, self.held = window, fit, held
        self.screen = Screen(window.cuts[fit])
        self._trees = Trees(window.raw[fit])

    def predict_held(self, targets: np.ndarray) -> np.ndarray:
        """LightGBM's prediction in the held-out rows; the plain mean where the screen finds nothing."""
        known, features = targets[self.fit], self.window.raw[self.held]
        predicted = np.tile(known.mean(axis=0), (len(features), 1))
        for j in np.flatnonzero(self.screen.best(known).passed):
            predicted[:, j] = self._trees.fit_predict(known[:, j], features)
        return predicted


def make_folds(window: Window) -> tuple[Fold, Fold]:
    first, second = window.halves
    return Fold(window, first, second), Fold(window, second, first)
