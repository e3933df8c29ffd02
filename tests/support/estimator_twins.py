"""Slow, plain versions of the estimator's statistics, written loop by loop from the manual's formulas.

They share with the library only the panel, the folds, the random directions, LightGBM's parameters and the
nonlinear terms that were selected.
"""

import cmath
import math
from statistics import fmean

import lightgbm as lgb
import numpy as np
from scipy import stats

from orderlib.estimate.plugin import BOOSTING
from orderlib.regression.trees import MOST_TREES, PARAMETERS, PATIENCE, PLAIN_PARAMETERS


def window_ends(panel, labels, m):
    """Rows t whose m + 1 predecessors lie in the same stretch and half."""
    return [
        t
        for t in range(m + 1, panel.steps)
        if all(panel.segment[s] == panel.segment[t] and labels[s] == labels[t] for s in range(t - m - 1, t))
    ]


def history(panel, t, steps):
    return [value for lag in range(1, steps + 1) for value in panel.x[t - lag]]


def plugin_trees(features, target, new):
    table = lgb.Dataset(features, (target - target.mean()) / target.std())
    return target.mean() + target.std() * lgb.train(PLAIN_PARAMETERS | BOOSTING, table, 20).predict(new)


def plugin_cell(panel, half, k, q, mu, nu):
    """Γ(k, q, b) = mean |g₁ − g₂ g₃|², with six regressions of its own."""
    m = k + q
    held = [t for t in window_ends(panel, half, m) if half[t] == 1]

    def g(wave, steps, reach):
        fit = [t for t in window_ends(panel, half, reach) if half[t] == 0]
        known = np.array([history(panel, t, steps) for t in fit])
        new = np.array([history(panel, t, steps) for t in held])
        cosine = plugin_trees(known, np.array([wave(t).real for t in fit]), new)
        sine = plugin_trees(known, np.array([wave(t).imag for t in fit]), new)
        return [complex(c, s) for c, s in zip(cosine, sine, strict=True)]

    def future(t):
        return cmath.exp(1j * np.dot(mu, panel.x[t, : panel.p]))

    def past(t):
        return cmath.exp(1j * np.dot(nu, panel.x[t - m - 1]))

    g1, g2, g3 = g(lambda t: future(t) * past(t), m, m), g(future, k, k - 1), g(past, m, m)
    return fmean(abs(a - b * c) ** 2 for a, b, c in zip(g1, g2, g3, strict=True))


def ridge(pi, held_out, eta=3, factor=0.1, a=1):
    return factor * math.log(held_out) ** (a / 2 + 1) * held_out ** (-a / 2) * max(pi) ** eta


def rule(pi, held_out, tau=0.5, eta=3, factor=0.1, a=1):
    """Ω and k̂."""
    c = ridge(pi, held_out, eta, factor, a)
    omega, previous, k_hat = [], 1.0, None
    for k, value in enumerate(pi, start=1):
        below = previous**eta + c
        omega.append((value**eta + c) / below if below else 1.0)
        if omega[-1] <= tau:
            k_hat = k
        previous = value
    return omega, k_hat


def chosen_factor(pi, held_out, eta=3, a=1):
    """The paper's 0.1; less where Π ends in 0 and the ridge would pass 1% of the last Π^η above 0."""
    positive = [value for value in pi if value > 0]
    if pi[-1] > 0 or not positive:
        return 0.1
    return min(0.1, 0.01 * positive[-1] ** eta / ridge(pi, held_out, eta, 1, a))


def pi(table, max_order):
    """Π of the default method: each cell's median excess over the splits, then the largest cell.

    Of an even number of splits, the weaker of the middle two counts.
    """
    cells = {}
    for row in table.iter_rows(named=True):
        cells.setdefault((row["k"], row["q"], row["b"]), []).append(row["gamma"] - row["noise"])
    return [
        max([0.0] + [sorted(each)[(len(each) - 1) // 2] for cell, each in cells.items() if cell[0] == k])
        for k in range(1, max_order + 1)
    ]


def least_squares(terms, target):
    """Residuals on a constant and `terms` (·, n), with NaN where the target is; and their freedom."""
    rows = np.flatnonzero(~np.isnan(target))
    design = np.array([np.ones(len(rows)), *(term[rows] for term in terms)]).T
    slopes, _, rank, _ = np.linalg.lstsq(design, target[rows], rcond=1e-6)
    left = np.full(len(target), np.nan)
    left[rows] = target[rows] - design @ slopes
    return left, len(rows) - rank


def earlier(panel, values, t):
    """The known values of row t's series before it."""
    return [v for v in values[:t][panel.series[:t] == panel.series[t]] if not math.isnan(v)]


def lagged(panel, values, lag):
    same = [t >= lag and panel.segment[t - lag] == panel.segment[t] for t in range(panel.steps)]
    return np.array([values[t - lag] if same[t] else np.nan for t in range(panel.steps)])


def running_mean(panel, values, weight):
    pasts = (earlier(panel, values, t) for t in range(panel.steps))
    return np.array([sum(past) / (len(past) + weight) for past in pasts])


def level_terms(panel, values):
    rows = []
    for t, latest in enumerate(np.nan_to_num(lagged(panel, values, 1))):
        past = earlier(panel, values, t)
        n, first = len(past), past[0] if past else 0.0
        rows.append([sum(past) / (n + 2), sum(past) / (n + 12), first / (n + 2), latest / (n + 2)])
    return list(np.transpose(rows))


def _own_slope(panel, effect, driver):
    """(The patient's shrunk slope − the cohort's) · driver for both weights; and the cohort's residual."""
    both = ~np.isnan(effect) & ~np.isnan(driver)
    products, squares = effect * driver, np.where(both, driver**2, np.nan)
    pooled = np.nansum(products) / np.nansum(squares)
    terms = np.zeros((2, panel.steps))
    for t in np.flatnonzero(~np.isnan(driver)):
        above, below = sum(earlier(panel, products, t)), sum(earlier(panel, squares, t))
        for i, weight in enumerate((2, 12)):
            terms[i, t] = ((above + weight * pooled) / (below + weight) - pooled) * driver[t]
    return list(terms), effect - pooled * driver


def dynamics_terms(panel, values, actions):
    level, previous = running_mean(panel, values, 2), lagged(panel, values, 1)
    about_level, news = _own_slope(panel, values - level, previous - level)
    terms = _own_slope(panel, values, previous)[0] + about_level
    terms += _own_slope(panel, news, lagged(panel, values, 2) - level)[0]
    for action in actions:
        terms += _own_slope(panel, news, lagged(panel, action, 1) - running_mean(panel, action, 2))[0]
    size = np.abs(news) - np.nanmean(np.abs(news))
    return terms + [running_mean(panel, size, weight) for weight in (2, 12)]


def trend_terms(elapsed):
    knots = [np.quantile(elapsed, piece / 8) for piece in range(8)]
    return [*([max(t - knot, 0) for t in elapsed] for knot in knots), [math.log(1 + t) for t in elapsed]]


def duration_terms(panel, values):
    """For each value: ln d, 1 / d, whether the stay's start was unseen, and that times ln d.

    Here d is the number of steps for which the value had held at the step before.
    """
    states, before = sorted(set(values[~np.isnan(values)])), lagged(panel, values, 1)
    terms = np.zeros((len(states), 4, panel.steps))
    for t in np.flatnonzero(~np.isnan(before)):
        stay = 1
        while before[t - stay] == before[t]:
            stay += 1
        unseen = math.isnan(before[t - stay])
        terms[states.index(before[t]), :, t] = math.log(stay), 1 / stay, unseen, unseen * math.log(stay)
    return terms.reshape(-1, panel.steps)


def spacing_terms(panel):
    """A broken line in the log gap, then the same times each state's last value. No gap is the median one."""
    gaps = [math.log(gap) for gap in panel.spacing[:, 0]]
    knots = [np.nanquantile(gaps, share) for share in (0, 0.25, 0.5, 0.75)]
    line = np.array(
        [[max((knots[2] if math.isnan(gap) else gap) - knot, 0) for gap in gaps] for knot in knots]
    )
    return [line, *(line * np.nan_to_num(lagged(panel, values, 1)) for values in panel.x.T[: panel.p])]


def slow_feature(panel, values):
    """The series so far, this step included, with weights that fade by a tenth a step. A hole adds 0."""
    found = []
    for t, value in enumerate(np.nan_to_num(values)):
        goes_on = t > 0 and panel.series[t] == panel.series[t - 1]
        found.append(value / 10 + (0.9 * found[-1] if goes_on else 0.0))
    return np.array(found)


def phase(left):
    return np.arctan(left / (2.5 * np.nanmean(np.abs(left))))


def curves(values, count=4):
    """Half-waves over the ranks, each less its fit on the value and on the waves before it."""
    known = values[~np.isnan(values)]
    distinct, place = np.unique(known), np.full(len(values), np.nan)
    for i, value in enumerate(distinct):
        among_rows = np.mean(known < value) + np.mean(known == value) / 2
        place[values == value] = (among_rows + (i + 0.5) / len(distinct)) / 2
    found = []
    for wave in range(2, min(count, len(distinct) - 2) + 2):
        left = least_squares([values, *found], np.cos(math.pi * wave * place))[0]
        found.append(left / np.nanstd(left))
    return found


class Scan:
    """The scan of order k. `known` (p, n) gives each state's rows.

    The terms `early` enter every regression, and `late` those after the residual's phase is taken.
    """

    def __init__(self, panel, k, known, early=(), late=()):
        self.panel, self.k = panel, k
        window = [lagged(panel, values, lag) for lag in range(1, k + 1) for values in panel.x.T]
        holes = [np.isnan(each) * 1.0 for each in window]
        first = [*np.nan_to_num(window), *holes, *early]
        self.terms = [*first, *late]
        self.size = (
            np.sum(panel.depth >= k) - least_squares(self.terms, np.where(panel.depth >= k, 0, np.nan))[1]
        )
        phases = [
            phase(least_squares(first, np.where(known[j], panel.x[:, j], np.nan))[0]) for j in range(panel.p)
        ]
        self.sines = [self.residual(np.sin(each)) for each in phases]
        self.cosines = [self.residual(np.cos(each)) for each in phases]

    def residual(self, values):
        return least_squares(self.terms, values)[0]

    def older(self, source, lag, values=None):
        """A variable, or a function of it, at a lag. A row counts only if its window holds that variable."""
        own = self.panel.x[:, source]
        found = lagged(self.panel, own if values is None else values, lag)
        for newer in range(1, self.k + 1):
            found[np.isnan(lagged(self.panel, own, newer))] = np.nan
        return found

    def shapes(self, source, lag):
        """The nonlinear features of an older value: the size of its residual, and its cosines."""
        values = self.panel.x[:, source]
        waves = [self.older(source, lag, wave) for wave in curves(values)]
        return [np.cos(phase(self.residual(self.older(source, lag)))), *waves] if waves else []

    def unspent(self, feature):
        return 1 - self.size / np.sum(~np.isnan(feature))

    def correlation(self, feature, older):
        """The conditional correlation, and the larger of its robust and its plain standard error."""
        v = self.residual(np.where(np.isnan(feature), np.nan, older))
        pairs = [(a, b) for a, b in zip(feature, v, strict=True) if not math.isnan(b)]
        n, scale = len(pairs), sum(a * a for a, _ in pairs) * sum(b * b for _, b in pairs)
        variance = max(sum((a * b) ** 2 for a, b in pairs) / scale, 1 / n) / self.unspent(feature)
        return sum(a * b for a, b in pairs) / math.sqrt(scale), math.sqrt(variance)

    def own(self, lag):
        """The mean of each state's correlation with its own older value, weighted by rows, and its error."""
        pairs = [(u, self.residual(self.older(j, lag))) for j, u in enumerate(self.sines)]
        total = sum(np.sum(~np.isnan(u * v)) for u, v in pairs)
        products, plain = np.zeros(self.panel.steps), 0.0
        for u, v in pairs:
            both = ~np.isnan(u * v)
            weight = both.sum() / total
            products[both] += weight * (u * v)[both] / math.sqrt(sum(u[both] ** 2) * sum(v[both] ** 2))
            plain += weight**2 / both.sum()
        variance = max(sum(products**2), plain)
        return sum(products), math.sqrt(fmean(variance / self.unspent(u) for u in self.sines))


def bonferroni(tests, nearest, lags):
    """Six directions and the learned test share the level. Half of each part goes to the nearest lag."""
    return 7 * tests * 2 * (1 if nearest else lags - 1)


def ratio(tops, bottoms):
    """Σ top / Σ bottom, and its standard error over the clusters."""
    n, total = len(tops), sum(bottoms)
    value = sum(tops) / total
    spread = sum((top - value * bottom) ** 2 for top, bottom in zip(tops, bottoms, strict=True))
    return value, math.sqrt(n / (n - 1) * spread) / total


def cluster_sums(values, units):
    return np.array([sum(values[units == unit]) for unit in sorted(set(units))])


def boosted_forecasts(features, target, halves):
    """Each half's forecasts by trees of the other half, which keeps back a fifth to stop the boosting."""
    bins, found = lgb.Dataset(features, target, params=PARAMETERS).construct(), np.zeros(len(target))
    for half in (0, 1):
        rows = np.flatnonzero(halves == 1 - half)
        back = [row for i, row in enumerate(rows) if 50 * i // len(rows) % 5 == 4]
        fit = sorted(set(rows) - set(back))
        booster = lgb.train(PARAMETERS, lgb.Dataset(features[fit], target[fit], reference=bins), MOST_TREES)
        best, least = 0, np.mean(target[back] ** 2)
        for trees in range(1, booster.num_trees() + 1):
            error = np.mean(
                (target[back] - booster.predict(features[back], num_iteration=trees, num_threads=1)) ** 2
            )
            if error < least:
                best, least = trees, error
            if trees - best == PATIENCE:
                break
        if best:
            found[halves == half] = booster.predict(
                features[halves == half], num_iteration=best, num_threads=1
            )
    return found


def learned_cell(panel, rows, targets, halves, k, lag, longest):
    """The fall in held-out squared error from k steps to `lag`, its error, and the number of clusters."""

    def losses(target, steps):
        columns = [lagged(panel, values, back)[rows] for back in range(1, steps + 1) for values in panel.x.T]
        features = np.array([*columns, np.minimum(panel.depth[rows], longest)], dtype=np.float32).T
        return (target - boosted_forecasts(features, target, halves)) ** 2

    falls = np.zeros(len(rows))
    for target in targets:
        target = (target - target.mean()) / target.std()
        long = losses(target, lag)
        if sum(long) < sum(target**2):
            falls += min(target**2, losses(target, k), key=sum) - long
    units = panel.patient[rows] if panel.patients >= 60 else np.arange(len(rows)) * 60 // len(rows)
    fall, error = ratio(cluster_sums(falls, units), cluster_sums(np.ones(len(rows)), units))
    return fall, max(error, 1 / len(rows)), len(set(units))


def cross_fitted(terms, target, folds):
    """Each fold's forecasts by least squares on the other folds, kept within the target's range."""
    design, found = np.transpose(terms), np.zeros(len(target))
    for fold in set(folds):
        slopes = np.linalg.lstsq(design[folds != fold], target[folds != fold])[0]
        found[folds == fold] = design[folds == fold] @ slopes
    return np.clip(found, min(target), max(target))


def shares(losses, wider, handicaps):
    """(3, K) each share and its 95% interval, and the K total losses.

    `losses` has the clusters' squared errors after 1, ..., K steps and after all. `wider` has those of the
    regression on every lag, which bounds the share once its `handicaps` are given back.
    """
    losses, degrees = list(losses), len(losses[0]) - 1
    for k in range(1, len(losses)):
        if sum(losses[k]) > sum(losses[k - 1]):
            losses[k] = losses[k - 1]
    for k in range(len(losses)):
        gain, error = ratio(losses[k] - losses[-1], losses[k])
        if gain <= stats.t.ppf(0.95, degrees) * error:
            losses[k:] = [losses[k]] * (len(losses) - k)
            break
    found, reach = [], stats.t.ppf(0.975, degrees)
    for k, handicap in enumerate(handicaps):
        share, error = ratio(losses[k] - losses[-1], losses[k])
        bound, bound_error = ratio(wider[k] - wider[-1], wider[k])
        high = max(share + reach * error, bound + handicap + reach * bound_error)
        found.append([min(max(value, 0), 1) for value in (share, share - reach * error, high)])
    return np.transpose(found), [sum(each) for each in losses[:-1]]
