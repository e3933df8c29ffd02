"""The scan, the learned test and the published formula, against their loop-by-loop versions."""

import estimator_twins as twin
import numpy as np
import pytest
from scipy import stats

from orderlib.estimate import scan as scanning
from orderlib.estimate.cells import SCANNED, SIGNIFICANCE
from orderlib.estimate.learned import LearnJob
from orderlib.estimate.plugin import draw_directions
from orderlib.estimate.scan import ScanJob
from orderlib.estimate.search import estimate
from orderlib.estimate.settings import EstimatorSettings
from orderlib.panel.build import build_panel
from orderlib.regression.folds import split_patients
from orderlib.regression.threads import one_thread
from orderlib.regression.window import Window
from orderlib.simulate import simulate
from orderlib.simulate.process import drive, hide

K, Q, B, SEED = 2, 1, 2, 7
HORIZON = K + Q + 1


@pytest.fixture(autouse=True)
def single_threaded():
    """The twins' many small regressions are far slower on several threads."""
    with one_thread():
        yield


def test_plugin_is_the_papers_formula():
    data = simulate("model1-p3", 4, 300, SEED)
    data.states[0, 100] = data.states[2, 17:20] = np.nan
    panel = build_panel(data.states, data.actions)
    settings = EstimatorSettings(method="plugin", max_order=K, reach=Q, directions=B, seed=SEED, splits=1)
    result, half = estimate(panel, settings), split_patients(panel, SEED, 0)
    mu, nu = draw_directions(panel, settings, 0)
    pi = []
    for k in range(1, K + 1):
        cells = [
            twin.plugin_cell(panel, half, k, q, mu[:, b], nu[:, b]) for q in range(Q + 1) for b in range(B)
        ]
        assert result.gamma.filter(k=k)["gamma"].to_list() == pytest.approx(cells, rel=1e-6)
        pi.append(max(cells))
    omega, k_hat = twin.rule(pi, half.sum())
    assert result.pi == pytest.approx(pi, rel=1e-6)
    assert result.omega == pytest.approx(omega, rel=1e-5)
    assert result.order == k_hat


#: Both have order 2.
LAWS = {
    "linear": lambda s, a: 0.3 * s[-1] + [0.5, 0] * s[-2] - 0.3 * a[-1],
    "nonlinear": lambda s, a: np.sin(2 * s[-1][:, ::-1]) * (a[-1] - 0.3) + [0.5, 0] * s[-2],
}


def drawn(law, holes=0.0, patients=8, steps=150):
    """It has a gap. The noise is bounded, so that no value is winsorised."""
    rng = np.random.default_rng(SEED)
    data = hide(rng, drive(rng, patients, steps, 2, lambda s, a, e: LAWS[law](s, a) + np.tanh(e)), holes)
    data.states[0, 10:13] = np.nan
    return build_panel(data.states, data.actions)


def scanned(panel, k, monkeypatch):
    """The library's scan, and a twin that is handed the terms which it selected."""
    terms, selections = [], []

    class Noting(Window):
        def add(self, table):
            terms.extend(np.zeros((len(table), panel.steps)))
            for full, term in zip(terms[len(terms) - len(table) :], table, strict=True):
                full[self.rows] = term
            super().add(table)

        def select(self, *arguments, **options):
            selections.append(len(terms))
            return super().select(*arguments, **options)

    monkeypatch.setattr(scanning, "Window", Noting)
    scan, known = ScanJob(k, (), K, Q, SEED).run(panel), np.zeros((panel.p, panel.steps), bool)
    known[:, panel.depth >= k] = scan.next_state.known
    return scan, twin.Scan(panel, k, known, terms[: selections[-1]], terms[selections[-1] :]), terms


def cells_of(scan, direction):
    cells = [cell for cell in scan.cells if SCANNED[cell.b] == direction]
    assert cells
    return cells


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize(("law", "holes"), [("linear", 0), ("nonlinear", 0), ("linear", 0.1)])
def test_the_level_and_own_cells_equal_their_twins(law, holes, k, monkeypatch):
    panel = drawn(law, holes)
    scan, plain, terms = scanned(panel, k, monkeypatch)
    assert scan.terms == plain.size and (terms or law == "linear")
    # The library works in single precision, and stops its iterations within a part of the noise.
    close = 0.008 if holes else 0.002
    for direction, tests in (("level", 2 * 3), ("own", 1)):
        assert [cell.lag for cell in cells_of(scan, direction)] == list(range(k + 1, HORIZON + 1))
        for cell in cells_of(scan, direction):
            if direction == "own":
                correlation, error = plain.own(cell.lag)
            else:
                pairs = {
                    (j, source): plain.correlation(plain.sines[j], plain.older(source, cell.lag))
                    for j, source in np.ndindex(2, 3)
                }
                correlation, error = pairs[cell.target, cell.source]
                assert cell.z > max(abs(value) / noise for value, noise in pairs.values()) - 0.5
            assert cell.estimate == pytest.approx(correlation, abs=close)
            assert cell.error == pytest.approx(error, rel=5 * close)
            factor = twin.bonferroni(tests, cell.lag == k + 1, HORIZON - k)
            z = abs(cell.estimate) / cell.error
            assert cell.p_value == pytest.approx(min(2 * stats.norm.sf(z) * factor, 1), rel=1e-6, abs=0)
            assert cell.critical == pytest.approx(
                (stats.norm.isf(SIGNIFICANCE / factor / 2) * cell.error) ** 2
            )
    assert any(cell.rejects for cell in scan.cells) == (k == 1)


@pytest.mark.parametrize("law", LAWS)
def test_the_slow_curve_and_spread_cells_equal_their_twins(law, monkeypatch):
    panel = drawn(law)
    scan, plain, _ = scanned(panel, 1, monkeypatch)
    for direction in ("slow", "curve", "spread"):
        for cell in cells_of(scan, direction):
            feature = (plain.cosines if direction == "spread" else plain.sines)[cell.target]
            if direction == "slow":
                olders = [plain.older(cell.source, 2, twin.slow_feature(panel, panel.x[:, cell.source]))]
            else:
                olders = plain.shapes(cell.source, cell.lag)
                olders += [plain.older(cell.source, cell.lag)] * (direction == "spread")
            expected = [pytest.approx(plain.correlation(feature, each), abs=0.003) for each in olders]
            assert (cell.estimate, cell.error) in expected, (direction, cell)


@pytest.mark.parametrize("size", [(8, 200), (64, 25)], ids=["pieces of time", "patients"])
def test_the_learned_cells_equal_their_twins(size):
    panel = drawn("nonlinear", 0, *size)
    scan = ScanJob(1, (), K, Q, SEED).run(panel)
    splits = LearnJob(scan, 2, (0,), among=3).run(panel)
    rows, following = np.flatnonzero(panel.depth > 1), scan.next_state
    targets = following.features[following.owners == 0][:, panel.depth[panel.depth >= 1] > 1]
    assert [[cell.lag for cell in cells] for cells in splits] == [[2, 3], [2, 3]]
    for split, cell in ((0, splits[0][0]), (1, splits[1][1])):
        halves = split_patients(panel, SEED, split)[rows]
        fall, error, count = twin.learned_cell(panel, rows, targets, halves, 1, cell.lag, 3)
        assert fall > 0.05 and (cell.gamma, cell.error) == pytest.approx((fall, error), rel=1e-3)
        p_value = stats.t.sf(fall / error, count - 1) * twin.bonferroni(3, True, 2)
        assert cell.p_value == pytest.approx(min(p_value, 1), rel=0.05, abs=0)


def test_the_table_holds_the_cells_and_gives_pi_omega_and_the_order():
    panel = drawn("linear", 0.1)
    result = estimate(panel, EstimatorSettings(max_order=K, reach=Q, seed=SEED, splits=3, given=()))
    for k in (1, 2):
        nearest = [cell for cell in ScanJob(k, (), K, Q, SEED).run(panel).cells if cell.lag == k + 1]
        expected = [
            (
                cell.estimate**2,
                2 * cell.error * np.hypot(cell.estimate, cell.error),
                cell.critical,
                cell.p_value,
            )
            for cell in sorted(nearest, key=lambda cell: cell.b)
        ]
        shown = result.gamma.filter(split=1, k=k, q=0, test="scan").select("gamma", "se", "noise", "p_value")
        np.testing.assert_allclose(shown.to_numpy(), expected)
    pi, held_out = twin.pi(result.gamma, K), panel.steps // 2
    omega, k_hat = twin.rule(pi, held_out, factor=twin.chosen_factor(pi, held_out))
    assert result.pi == pytest.approx(pi) and result.omega == pytest.approx(omega)
    assert result.order == k_hat == 2
