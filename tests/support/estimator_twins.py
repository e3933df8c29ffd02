"""Slow, plain versions of the estimator's statistics, written loop by loop from docs/method.md.

They share with the library only the panel, the split, the random directions and the plugin's trees.
The default method's twin selects no curved term, so it holds for straight laws.
"""

import cmath
import math
from dataclasses import dataclass
from itertools import product
from statistics import NormalDist, fmean, median

import numpy as np
from scipy import stats

from orderlib.regression.trees import Trees

AIMS = ("level", "own", "slow", "curve", "spread", "switch")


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
    """Π of the default method: the median over splits, the largest cell, the median over shards."""
    cells = {}
    for row in table.iter_rows(named=True):
        excess = row["gamma"] - row["noise"] if row["refined"] else 0.0
        cells.setdefault((row["k"], row["shard"], row["q"], row["b"]), []).append(excess)
    return [
        median(
            max([0.0] + [median(values) for cell, values in cells.items() if cell[:2] == (k, shard)])
            for shard in set(table["shard"])
        )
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


def _gate(values):
    """The side of the median, standardised; 0 in a hole."""
    known = values[~np.isnan(values)]
    cut = min(np.quantile(known, 0.5, method="inverted_cdf"), np.unique(known)[-2])
    return np.where(np.isnan(values), 0.0, ((values > cut) - np.mean(known > cut)) / np.std(known > cut))


@dataclass
class Feature:
    kind: str
    owner: int
    left: np.ndarray  #: residuals by the row of the next state; NaN where unknown
    kept: float  #: degrees of freedom over rows


@dataclass
class Link:
    products: np.ndarray  #: per row; their sum over that of `weights` is the correlation
    weights: np.ndarray
    error: float
    kept: float
    target: int = -1
    source: int = -1
    noise: float = math.nan

    @property
    def correlation(self):
        return self.products.sum() / self.weights.sum()

    def gamma(self, half):
        """The product of the halves' correlations, or the square where a half has under 15 rows."""
        parts = [(self.products[half == side].sum(), self.weights[half == side].sum()) for side in (0, 1)]
        if min(rows for _, rows in parts) < 15:
            return self.correlation**2
        return math.prod(total / rows for total, rows in parts)


def link(future, past):
    both = ~np.isnan(future.left) & ~np.isnan(past.left)
    u, v, n = future.left[both], past.left[both], both.sum()
    scale, kept = np.sum(u**2) * np.sum(v**2), min(future.kept, past.kept)
    error = math.sqrt(max(n * np.sum(u**2 * v**2) / scale, 1) / (n * kept))
    products = np.nan_to_num(future.left * past.left) * n / math.sqrt(scale)
    owners = (-1, -1) if future.kind == "random" else (future.owner, past.owner)
    return Link(products, both.astype(float), error, kept, *owners)


def own_link(links):
    """The mean of the links, weighted by their rows. Its error is at least that of independent links."""
    products, weights = sum(each.products for each in links), sum(each.weights for each in links)
    shares = [(each.weights.sum() / weights.sum(), each) for each in links]
    kept = sum(share * each.kept for share, each in shares)
    independent = sum((share * each.error) ** 2 for share, each in shares)
    variance = max(np.sum(products**2) / kept / weights.sum() ** 2, independent)
    return Link(products, weights, math.sqrt(variance), kept)


def noise_level(error, chance):
    return max(NormalDist().inv_cdf(1 - chance / 2) * error, 0.03) ** 2


class Order:
    """The test of order k. `parents` lists the (state, variable, lag) whose holes cost that state a row."""

    def __init__(self, panel, k, mu, nu, summaries=(), parents=()):
        self.panel, self.k, self.nu, self.x = panel, k, nu, panel.x.T
        cells = [lagged(panel, values, lag) for lag in range(1, k + 1) for values in self.x]
        self.terms = [*map(np.nan_to_num, cells), *map(np.isnan, cells), *summaries]
        self.future, sines = [], []
        for j in range(panel.p):
            values = self.at(self.x[j], 0, j)
            for _, variable, lag in (each for each in parents if each[0] == j):
                values[np.isnan(lagged(panel, self.x[variable], lag))] = np.nan
            theta = phase(least_squares(self.terms, values)[0])
            sines.append(np.sin(theta))
            self.future += [self.feature("level", j, sines[-1]), self.feature("spread", j, np.cos(theta))]
        self.future += self.waves(mu, [2.5 * sine for sine in sines])

    def at(self, values, lag, j):
        """The values `lag` steps back, in the rows whose window holds all k values of variable j."""
        window = sum(lagged(self.panel, self.x[j], newer) for newer in range(1, self.k + 1))
        return np.where(np.isnan(window), np.nan, lagged(self.panel, values, lag))

    def feature(self, kind, owner, values):
        left, free = least_squares(self.terms, values)
        return Feature(kind, owner, left, free / np.sum(~np.isnan(left)))

    def waves(self, directions, table):
        angles = directions.T @ np.array(table) / math.sqrt(len(table))
        pairs = product(enumerate(angles), (np.cos, np.sin))
        return [self.feature("random", b, wave(angle)) for (b, angle), wave in pairs]

    def past(self, lag):
        found, table = [], [self.at(values, lag, j) for j, values in enumerate(self.x)]
        for j, values in enumerate(self.x):
            found.append(self.feature("level", j, table[j]))
            if shapes := curves(values):
                found.append(self.feature("spread", j, np.cos(phase(found[-1].left))))
            found += [self.feature("curve", j, self.at(shape, lag, j)) for shape in shapes]
            if j < self.panel.p:
                slow = np.where(np.isnan(values), np.nan, slow_feature(self.panel, values))
                found.append(self.feature("slow", j, self.at(slow, lag, j)))
        return found + self.waves(self.nu, table)

    def switches(self, past, lag):
        """The three best products of an older level and a gate, and how many were tried."""
        gates = [lagged(self.panel, _gate(values), at) for at in range(1, lag + 1) for values in self.x]
        deep, scored = self.panel.depth >= lag, []
        for future, older, gate in product(self.future, past, gates):
            if future.kind == older.kind == "level":
                u, v = np.nan_to_num(future.left[deep]), np.nan_to_num(older.left[deep])
                terms = u * v * gate[deep]
                variance = max(np.sum(terms**2), np.sum(u**2) * np.sum(v**2) / deep.sum())
                scored.append((terms.sum() ** 2 / variance, older.owner, older.left * gate))
        best = sorted(scored, key=lambda each: -each[0])[:3]
        return [self.feature("switch", owner, values) for _, owner, values in best], len(scored)

    def leaders(self, lag, horizon):
        """For each direction b, the link that comes closest to its noise level or is furthest past it."""
        past, count = self.past(lag), self.nu.shape[1]
        switched, tried = self.switches(past, lag)
        links = {name: [] for name in (*range(count), *AIMS)}
        for u, v in product(self.future, past + switched):
            if (name := _direction(u, v)) is not None:
                links[name].append(link(u, v))
        links["own"] = [own_link([each for each in links["level"] if each.target == each.source])]
        chance = 0.002 / 2 / (1 if lag == self.k + 1 else horizon - self.k - 1) / 7
        for name, members in links.items():
            tests = tried if name == "switch" else len(members) if name in AIMS else 4 * count
            for each in members:
                each.noise = noise_level(each.error, chance / tests)
        return [max(members, key=lambda each: each.correlation**2 / each.noise) for members in links.values()]


def _direction(u, v):
    if "random" in (u.kind, v.kind):
        return u.owner if (u.kind, u.owner) == (v.kind, v.owner) else None
    if u.kind == "spread":
        return "spread" if v.kind in ("level", "spread", "curve") else None
    if v.kind == "slow":
        return "slow" if u.owner == v.owner else None
    return "curve" if v.kind == "spread" else v.kind


def row_losses(terms, target):
    """Each row's squared residual, over 1 less its leverage."""
    design = np.array([np.ones(len(target)), *terms]).T
    inverse, left = np.linalg.inv(design.T @ design), least_squares(terms, target)[0]
    return np.array([e**2 / (1 - row @ inverse @ row) for e, row in zip(left, design, strict=True)])


def share_interval(short, long):
    """R = 1 − ΣB/ΣA and its 95% interval, from each patient's losses A and B."""
    pairs = [(a, b) for a, b in zip(short, long, strict=True) if a > 0]
    n, total = len(pairs), sum(short)
    share = 1 - sum(long) / total
    variance = n / (n - 1) * sum(((a - b - share * a) / total) ** 2 for a, b in pairs)
    half = stats.t.ppf(0.975, n - 1) * math.sqrt(variance)
    return [min(max(value, 0), 1) for value in (share, share - half, share + half)]


class LeftOut:
    """The shares of a panel without holes, whose rows afford every older term. `top` is the last order."""

    def __init__(self, panel, top, horizon, summaries=()):
        self.panel, self.top, self.horizon = panel, top, horizon
        deep = max(top, min(horizon, int(median(depth for depth in panel.depth if depth > 0))))
        self.rows = np.flatnonzero(panel.depth >= deep)
        self.summaries = [term[self.rows] for term in summaries]

    def at(self, values, lag):
        return lagged(self.panel, values, lag)[self.rows]

    def window(self, k):
        return [self.at(values, lag) for lag in range(1, k + 1) for values in self.panel.x.T] + self.summaries

    def terms(self, k, kind):
        """Past `top`, a step enters less its fit on the window, and as 0 in rows that lack it."""
        window, older = self.window(min(k, self.top)), list(self.panel.x.T)
        if kind == "spread":
            older = [shape for values in older for shape in curves(values, 1)]
        columns = [self.at(values, lag) for lag in range(self.top + 1, k + 1) for values in older]
        enough = [column for column in columns if np.sum(~np.isnan(column)) > 30]
        return window + [np.nan_to_num(least_squares(window, column)[0]) for column in enough]

    def target(self, j, kind):
        values = self.panel.x[self.rows, j]
        if kind == "level":
            return values
        size = np.abs(least_squares(self.terms(self.horizon, "level"), values)[0])
        return np.minimum(size, 3 * size.mean())

    def losses(self, j, k, kind):
        """A and B: each patient's losses after k steps and after all, on the rows that have more than k."""
        target, found = self.target(j, kind), np.zeros((2, self.panel.patients))
        for side, steps in enumerate((k, self.horizon)):
            for t, loss in zip(self.rows, row_losses(self.terms(steps, kind), target), strict=True):
                found[side, self.panel.patient[t]] += loss * (self.panel.depth[t] > k)
        return found

    def remembered(self):
        """The share and the noise level of each (source, lag, target) whose share is the greater."""
        window, names, found = self.window(self.top), self.panel.names, {}
        cells = list(product(range(1, self.top + 1), names))
        threshold = stats.chi2.isf(0.02 / (len(cells) * self.panel.p), 1)
        for j, (i, (lag, source)) in product(range(self.panel.p), enumerate(cells)):
            left, free = least_squares(window, self.target(j, "level"))
            without = np.sum(least_squares(window[:i] + window[i + 1 :], self.target(j, "level"))[0] ** 2)
            share = 1 - np.sum(left**2) * (1 + 1 / free) / without
            if share > (noise := max((threshold - 1) / (threshold + free), 0.001)):
                found[source, lag, names[j]] = share, noise
        return found
