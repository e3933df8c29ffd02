"""Slow, plain versions of the estimator's statistics, written loop by loop from docs/method.md.

They share with the library only the regressors, the split and the random directions.
"""

import cmath
import math
from statistics import fmean, pstdev

import numpy as np

from orderlib.estimate.regressors.regress import Regressor
from orderlib.estimate.regressors.trees import Trees


def window_ends(panel, labels, m):
    """Rows t whose m + 1 predecessors lie in the same stretch and half."""
    return [
        t
        for t in range(m + 1, panel.steps)
        if all(panel.segment[s] == panel.segment[t] and labels[s] == labels[t] for s in range(t - m - 1, t))
    ]


def history(panel, t, steps):
    return [value for lag in range(1, steps + 1) for value in panel.x[t - lag]]


def plugin_cell(panel, half, k, q, mu, nu):
    """Γ(k, q, b) = mean |g₁ − g₂ g₃|², with six regressions of its own."""
    m = k + q
    held = [t for t in window_ends(panel, half, m) if half[t] == 1]

    def g(wave, steps, reach):
        fit = [t for t in window_ends(panel, half, reach) if half[t] == 0]
        known = np.array([history(panel, t, steps) for t in fit])
        new = np.array([history(panel, t, steps) for t in held])
        cosine = Trees(known).fit_predict(np.array([wave(t).real for t in fit]), new)
        sine = Trees(known).fit_predict(np.array([wave(t).imag for t in fit]), new)
        return [complex(c, s) for c, s in zip(cosine, sine, strict=True)]

    def future(t):
        return cmath.exp(1j * np.dot(mu, panel.x[t, : panel.p]))

    def past(t):
        return cmath.exp(1j * np.dot(nu, panel.x[t - m - 1]))

    g1, g2, g3 = g(lambda t: future(t) * past(t), m, m), g(future, k, k - 1), g(past, m, m)
    return fmean(abs(a - b * c) ** 2 for a, b, c in zip(g1, g2, g3, strict=True))


def rule(pi, held_out, tau=0.5, eta=3, factor=0.1, a=1):
    """Ω and k̂."""
    ridge = factor * math.log(held_out) ** (a / 2 + 1) * held_out ** (-a / 2) * max(pi) ** eta
    omega, previous, k_hat = [], 1.0, None
    for k, value in enumerate(pi, start=1):
        below = previous**eta + ridge
        omega.append((value**eta + ridge) / below if below else 1.0)
        if omega[-1] <= tau:
            k_hat = k
        previous = value
    return omega, k_hat


def best_cut(cuts, target):
    """The best score, its cut, and whether it stands above noise."""
    y, best = target - target.mean(), (0.0, 0)
    for j, above in enumerate(cuts.T.astype(float)):
        if min(above.sum(), len(y) - above.sum()) >= 30:
            terms = (above - above.mean()) * y
            if (score := terms.sum() ** 2 / ((terms**2).sum() + 1e-6)) > best[0]:
                best = (score, j)
    return *best, best[0] > 2 * math.log(cuts.shape[1]) + 4


def _features(regressor):
    window = regressor.window

    def level(column):
        e = regressor.boost(regressor.smooth(column[:, None]))[:, 0]
        return np.tanh(e / (2.5 * fmean(abs(value) for value in e)))

    def feature(values):
        left = regressor.smooth(values[:, None])[:, 0]
        return left / max(pstdev(left), 0.2)

    future, past = ([level(column) for column in end.T] for end in (window.future, window.past))
    shapes = [lambda z: z, np.abs, lambda z: np.sin(5 * z), lambda z: np.cos(5 * z)]
    return (
        np.column_stack([feature(shape(z)) for shape in shapes[:2] for z in future]),
        np.column_stack([feature(shape(z)) for shape in shapes for z in past]),
    )


def _aimed_phases(future, past, rows, weights):
    """The first regularised canonical pair of the given rows, as an eigenproblem."""
    a, b = future[rows], past[rows]
    cross = sum(w * np.outer(left, right) for w, left, right in zip(weights, a, b, strict=True)) / len(a)
    own_a, own_b = a.T @ a / len(a), b.T @ b / len(b)
    inverse_a, inverse_b = (np.linalg.inv(own + 0.2 * np.eye(len(own))) for own in (own_a, own_b))
    values, vectors = np.linalg.eig(inverse_a @ cross @ inverse_b @ cross.T)
    u = vectors[:, values.real.argmax()].real
    v = inverse_b @ cross.T @ u
    phases = []
    for end, direction, own in [(future, u, own_a), (past, -v, own_b)]:
        unit = direction / math.sqrt(direction @ (own + 0.2 * np.eye(len(own))) @ direction)
        phases.append(0.8 * end @ unit / math.sqrt(max(unit @ own @ unit, 0.3)))
    return phases


def _phases(window, future, past, mu, nu, fit):
    p, width = len(mu), len(nu)
    level = future[:, :p], past[:, :width]
    found = [(level[0] @ mu[:, b] / p**0.5, level[1] @ nu[:, b] / width**0.5) for b in range(mu.shape[1])]
    ones = np.ones(len(future[fit]))
    found.append(_aimed_phases(*level, fit, ones))
    found.append(_aimed_phases(future[:, p:], past[:, width : 2 * width], fit, ones))
    found.append(_aimed_phases(future, past, fit, ones))
    cut = max(best_cut(window.cuts[fit], a * b) for a in level[0][fit].T for b in level[1][fit].T)[1]
    side = window.cuts[fit, cut].astype(float)
    return [*found, _aimed_phases(*level, fit, side - side.mean())]


def _half_estimate(regressor, phases, fit, held, refine):
    window = regressor.window
    waves = regressor.smooth(np.column_stack([wave(phase) for phase in phases for wave in (np.cos, np.sin)]))
    if refine:
        waves = regressor.boost(waves, insist=window.length == 1)
    r = np.array([complex(row[0], row[1]) * complex(row[2], row[3]) for row in waves])
    h = []
    for part in (r.real[fit], r.imag[fit]):
        _, cut, passed = best_cut(window.cuts[fit], part)
        if not passed:
            h.append([part.mean()] * len(r[held]))
        elif refine:
            h.append(Trees(window.raw[fit]).fit_predict(part, window.raw[held]))
        else:
            means = {side: part[window.cuts[fit, cut] == side].mean() for side in (0, 1)}
            h.append([means[side] for side in window.cuts[held, cut]])
    terms = [(complex(re, im).conjugate() * value).real for re, im, value in zip(*h, r[held], strict=True)]
    return fmean(terms), pstdev(terms) / math.sqrt(len(terms))


def debiased_window(window, mu, nu, steps):
    """Per direction: Γ̂, its noise level, and whether it was refined."""
    regressor = Regressor(window)
    future, past = _features(regressor)
    folds = [window.halves, window.halves[::-1]]
    phases = [_phases(window, future, past, mu, nu, fit) for fit, _ in folds]

    def estimate(b, refine):
        halves = [
            _half_estimate(regressor, own[b], *fold, refine) for own, fold in zip(phases, folds, strict=True)
        ]
        gamma, se = (fmean(values) for values in zip(*halves, strict=True))
        z = max(3, math.sqrt(1.5 * math.log(steps)))
        is_mixed = b == mu.shape[1] + 2
        return gamma, max(1.3 * z * se, 1.2e-3) if is_mixed else max(z * se, 3e-4), refine

    looks = [estimate(b, False) for b in range(len(phases[0]))]
    found, confirmed = list(looks), 0.0
    for b in sorted(range(len(looks)), key=lambda b: looks[b][1] - looks[b][0]):
        if looks[b][0] - looks[b][1] > 2 * confirmed:
            found[b] = estimate(b, True)
            confirmed = max(confirmed, found[b][0] - found[b][1])
    return found
