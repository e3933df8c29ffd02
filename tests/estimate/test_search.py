"""What `estimate_order` says beside the order: adjustments, endings, holes and the Γ table."""

from datetime import datetime, timedelta

import estimator_twins as twin
import numpy as np
import polars as pl
import pytest
from scipy.signal import lfilter

from orderlib import InputError, estimate_order
from orderlib.estimate import search
from orderlib.estimate.cells import SCANNED, SIGNIFICANCE
from orderlib.estimate.search import estimate
from orderlib.estimate.settings import EstimatorSettings
from orderlib.jobs import Runner
from orderlib.panel.build import build_panel
from orderlib.simulate import simulate
from orderlib.simulate.process import drive, hide

pytestmark = pytest.mark.filterwarnings("ignore::orderlib.OrderWarning")


def estimated(name, *size, **settings):
    data = simulate(name, *size, seed=500)
    return estimate_order(data.states, data.actions, **settings)


def says(remarks, text):
    return any(text in remark for remark in remarks)


def test_the_level_is_found_and_named():
    result = estimated("short-own-level", 300, 18)
    assert (result.order, result.exact, result.given) == (1, True, ("level",))
    assert (result.sufficient_order, result.markov) == (1, "no")
    assert result.plain_order == estimated("short-own-level", 300, 18, given=[]).sufficient_order != 1


def test_records_of_order_1_are_markov_as_they_are():
    result = estimated("lag1", 12, 450)
    assert (result.markov, result.plain_order, result.sufficient_range, result.given) == (
        "yes",
        1,
        (1, 1),
        (),
    )
    assert result.p_values[0] > SIGNIFICANCE and np.isnan(result.p_values[1:]).all()


def test_with_no_adjustment_allowed_own_levels_are_memory():
    result = estimated("short-own-level", 300, 18, given=[])
    assert result.given == () and result.order != 1 and not result.exact


def test_fixed_adjustments_are_kept_though_not_needed():
    result = estimated("lag3", given=["trend", "level"])
    assert (result.order, result.given) == (3, ("level", "trend"))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (["hour"], "given names hour, but the data have no clock"),
        (["duration"], "given names duration, but the data have no state with few values"),
        (["spacing"], "given names spacing, but the data have no irregular visits"),
        (["season"], "a list out of level, dynamics, hour, weekday, trend"),
    ],
)
def test_an_impossible_adjustment_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        estimated("lag1", given=given)


@pytest.mark.parametrize(
    ("adjustment", "hours", "effect"),
    [
        ("hour", 1, lambda time: 1.5 * (time.hour in (7, 8, 12, 13, 18, 19))),
        ("weekday", 24, lambda time: 1.5 * (time.weekday() >= 5)),
    ],
)
def test_a_rhythm_is_found_from_the_dates(adjustment, hours, effect):
    rng, frames = np.random.default_rng(500), []
    for patient in range(8):
        times = [datetime(2024, 1, 1) + timedelta(hours=hours * (5 * patient + t)) for t in range(500)]
        values = lfilter([1], [1, -0.5], rng.normal(size=500) + [effect(time) for time in times])
        frames.append(pl.DataFrame({"id": patient, "time": times, "value": values}))
    result = estimate_order("value", data=pl.concat(frames), patient="id", time="time")
    assert (result.order, result.exact, result.given) == (1, True, (adjustment,))


@pytest.fixture(scope="module")
def two_clocks():
    return estimated("two-clocks", splits=3)


def test_a_weak_last_lag_is_an_exact_end(two_clocks):
    assert (two_clocks.order, two_clocks.exact, two_clocks.warnings) == (4, True, ())
    assert (two_clocks.detectable_lag, two_clocks.searched_lag) == (4, 12)
    assert two_clocks.ridge_factor == pytest.approx(twin.chosen_factor(two_clocks.pi, 9000))
    assert two_clocks.decide(ridge=two_clocks.ridge_factor).omega == pytest.approx(two_clocks.omega)


def test_a_users_ridge_gives_the_published_answer(two_clocks):
    result = two_clocks.decide(ridge=0.1)
    omega, k_hat = twin.rule(result.pi, 9000)
    assert result.order == k_hat == 2 and result.omega == pytest.approx(omega)
    assert not result.exact and says(result.notes + result.warnings, "detectable up to lag 4")


def test_deciding_again_refits_nothing(monkeypatch):
    decision = {"tau": 0.3, "eta": 2, "ridge": 0.1, "tolerance": 0.5}
    first, afresh = estimated("model1-p3", 4, 200), estimated("model1-p3", 4, 200, **decision)
    monkeypatch.setattr(Runner, "run", lambda *_: pytest.fail("A job was run."))
    again = first.decide(**decision)
    assert again.gamma is first.gamma and again.shares is first.shares
    assert again.summary() == afresh.summary() != first.summary()


def test_p_values_reject_each_order_below_the_true_one(two_clocks):
    assert (two_clocks.p_values[:3] < 1e-10).all() and two_clocks.p_values[3] > SIGNIFICANCE
    assert (two_clocks.markov, two_clocks.plain_order, two_clocks.sufficient_range) == ("no", 4, (4, 4))


def test_the_table_has_one_row_for_each_cell_of_both_tests(two_clocks):
    table = two_clocks.gamma
    assert " ".join(table.columns) == (
        "split shard k q b direction gamma se noise refined held_out window lag target source test p_value"
    )
    cells = table.select("split", "k", "q", "b").rows()
    assert cells == sorted(set(cells))
    assert {(split, k + 1, q, 1) for split, k, q in np.ndindex(3, 6, 6)} <= set(cells)
    assert set(table.filter(test="scan")["direction"]) == set(SCANNED)
    assert set(table.filter(test="learned", k=4)["direction"]) == {"state", "random"}
    assert ((table["gamma"] > table["noise"]) == (table["p_value"] < SIGNIFICANCE)).all()
    assert (table["window"] == table["k"].clip(upper_bound=4)).all()
    further = table["lag"] - table["k"] - table["q"] - 1
    assert set(further.filter(table["q"] < 5)) == {0} and further.min() == 0 and table["lag"].max() == 12
    assert two_clocks.pi == pytest.approx(twin.pi(table, 6))


def test_the_table_names_the_pair_that_is_remembered(two_clocks):
    first, last = (two_clocks.gamma.filter(split=0, k=k, q=0, direction="level") for k in (1, 3))
    assert first["target"].item() == first["source"].item() != last["target"].item()
    assert last.select("lag", "source", "refined").row(0) == (4, last["target"].item(), True)


def test_cells_past_the_last_fitted_order_repeat_that_fit(two_clocks):
    def cells(k, q):
        return two_clocks.gamma.filter(k=k, q=q, test="scan").drop("k", "q")

    assert cells(6, 0).equals(cells(4, 2)) and cells(5, 3).equals(cells(4, 4))


def test_memory_that_fades_is_not_exact():
    result = estimated("sensor-noise")
    assert result.order < result.detectable_lag < 12 and not result.exact


@pytest.mark.parametrize("seed", range(2))
def test_memory_that_sinks_into_the_noise_has_no_end(seed):
    rng = np.random.default_rng(seed)
    hidden = lfilter([1], [1, -0.9], rng.standard_normal((8, 500, 2)), axis=1)
    result = estimate_order((hidden + rng.standard_normal(hidden.shape))[:, 50:], seed=seed)
    assert result.order and not result.exact


def test_memory_that_outlasts_k_has_no_order():
    result = estimated("lag3", max_order=2)
    assert (result.order, result.exact) == (None, False) and result.detectable_lag >= 3
    assert says(result.warnings, "outlasts K = 2")


def test_few_rows_show_no_end():
    result = estimated("lag1", 2, 150)
    assert (result.order, result.exact) == (1, False) and says(result.warnings, "so few usable steps")


@pytest.mark.parametrize(("visits", "exact"), [(3, False), (4, True), (7, True), (8, True)])
def test_short_series_are_searched_as_far_as_they_go(visits, exact):
    result = estimated("eight-visits", 1000, visits, given=[])
    assert (result.order, result.exact, result.searched_lag) == (2, exact, visits - 1)
    assert says(result.warnings, "to search past lag 2") != exact
    assert says(result.notes, f"up to lag {visits - 1} only") == (visits < 8)
    assert result.gamma["lag"].max() == visits - 1


@pytest.mark.parametrize("seed", [605, 606])
def test_in_three_visits_a_second_lag_does_not_pass_for_an_exact_order_1(seed):
    data = simulate("eight-visits", 1000, 3, seed=seed)
    result = estimate_order(data.states, data.actions)
    assert (result.order, result.exact) != (1, True)


def test_series_of_two_steps_are_refused_with_what_is_lacking():
    with pytest.raises(InputError, match=r"even order 1.*1000 usable steps.*has 2\. Add patients or steps"):
        estimated("lag1", 500, 2)


def test_holes_that_break_every_run_are_refused_by_name():
    states = np.random.default_rng(0).normal(size=(400, 2))
    states[::2, 0] = states[1::2, 1] = np.nan
    with pytest.raises(InputError, match=r"step is too short.*pulse \(50% missing\).*complete one has 0"):
        estimate_order(["pulse", "lab"], data=pl.DataFrame(states, ["pulse", "lab"]))


def with_lab(effect, hidden, **settings):
    """A pulse of order 1, which a slow lab value moves by `effect`."""
    rng = np.random.default_rng(500)
    data = drive(rng, 8, 400, 2, lambda s, a, e: s[-1] @ [[0.3, 0], [effect, 0.9]] + e)
    frames = [pl.DataFrame(each, ["pulse", "lab"]) for each in hide(rng, data, [0, hidden]).states]
    return estimate_order(frames, **settings)


def test_holes_are_noted_by_variable():
    result = with_lab(0.0, 0.8)
    assert (result.order, result.exact, result.steps) == (1, True, 3200)
    assert says(result.notes, "most missing values are lab (") and not says(result.notes, "pulse")
    assert says(result.notes, "Too few rows are left to see weak memory in lab")


def test_holes_in_a_parent_are_no_memory():
    result = with_lab(0.6, 0.4)
    assert (result.order, result.exact, result.given) == (1, True, ())


def test_a_parent_that_is_too_seldom_known_casts_doubt():
    result = with_lab(0.6, 0.97)
    assert not result.exact and says(result.warnings, "pulse depends on lab, which is too often missing")


def test_spare_cores_take_the_next_jobs_and_change_no_number(monkeypatch):
    monkeypatch.setattr(search, "_WORTH_SHARING", 0)
    data, settings = simulate("model1-p3", 4, 150, seed=500), EstimatorSettings(splits=2)
    panel = build_panel(data.states, data.actions)

    def searched(cores):
        class Counting(Runner):
            def run(self, panel, jobs):
                rounds.append(len(jobs))
                return super().run(panel, jobs)

        rounds = []
        return estimate(panel, settings, Counting(cores)), rounds

    (alone, one_by_one), (together, in_pairs) = searched(1), searched(2)
    assert together.gamma.equals(alone.gamma) and together.summary() == alone.summary()
    assert np.array_equal(together.shares.level, alone.shares.level, equal_nan=True)
    assert len(in_pairs) < len(one_by_one)
