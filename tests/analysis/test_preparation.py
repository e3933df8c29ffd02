"""Each way in which preparation makes memory is pointed out, and sound data is left in peace."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from prepared_data import VARIABLES, carried_forward, process, write_table

from orderlib import InputError, OrderWarning, estimate_order
from orderlib.analysis.pipeline import Prepared, find_order
from orderlib.analysis.preparation import (
    LastReadings,
    carried_states,
    check_averaging,
    outcomes_in_action_rows,
)
from orderlib.cohort.pipeline import load_cohort
from orderlib.estimate.scan import ScanJob
from orderlib.estimate.search import estimate
from orderlib.jobs import Runner
from orderlib.panel.build import build_panel
from orderlib.settings import Settings, load_settings

QUICK = {"max_order": 3, "reach": 1, "given": []}


def load(folder):
    settings = load_settings(folder / "mdp-order.toml")
    return load_cohort(folder, settings), settings


def checked_for_averaging(folder):
    (cohort, settings), jobs = load(folder), []

    class Noting(Runner):
        def run(self, panel, asked):
            jobs.extend(asked)
            return super().run(panel, asked)

    result = estimate(cohort.panel(settings), settings)
    return check_averaging(result, LastReadings.of(cohort, settings), Noting()), jobs


@pytest.mark.parametrize("seed", range(2))
def test_a_lag_that_averaging_made(tmp_path, seed):
    data = process(seed, steps=1600, slopes=(0.9,), effects=())
    result, jobs = checked_for_averaging(write_table(tmp_path, *data, minutes=15))
    assert result.order == 2 and jobs == [ScanJob(1, (), max_order=3, reach=1, seed=0)]
    assert "seems to have created the dependence at lag 2" in result.warnings[-1]
    assert 'variables.pulse.aggregation = "last"' in result.warnings[-1]


def test_a_lag_that_stays_without_averaging(tmp_path):
    states, actions = (each.repeat(4, axis=1) for each in process(slopes=(0.2, 0.6)))
    states += np.random.default_rng(0).normal(0, 0.05, states.shape)
    result, _ = checked_for_averaging(write_table(tmp_path, states, actions, minutes=15))
    assert (result.order, result.warnings) == (2, ())
    assert "Averaging does not explain the dependence at lag 2" in result.notes[-1]


def test_order_1_needs_no_check(tmp_path):
    result, jobs = checked_for_averaging(write_table(tmp_path, *process(slopes=(), effects=()), minutes=15))
    assert (result.order, jobs) == (1, [])


def test_last_readings_are_what_the_setting_gives(tmp_path):
    data, last = process(steps=42), VARIABLES.replace("{}", '{ aggregation = "last" }')
    means, _ = load(write_table(tmp_path / "a", *data, minutes=15))
    by_setting, _ = load(write_table(tmp_path / "b", *data, minutes=15, variables=last))
    assert means.without_averaging().table.equals(by_setting.table)
    assert not by_setting.last_readings and not load(write_table(tmp_path / "c", *data))[0].last_readings


@pytest.mark.parametrize("seed", range(2))
def test_an_action_in_the_row_before_its_own(seed):
    states, actions = process(seed)
    data = states[:, :-1, None], actions[:, 1:]
    with pytest.warns(OrderWarning, match=r"latest action 1 does not help.*{'action 1': 1}.*real delay"):
        result = estimate_order(*data, **QUICK)
    assert result.order == 2 and result.decide(tau=0.4).warnings == result.warnings
    mended = estimate_order(*data, shift={"action 1": 1}, **QUICK)
    assert (mended.order, mended.warnings) == (1, ())


@pytest.mark.parametrize("effects", [(1.0,), (1.0, 1.0), ()])
def test_sound_actions_are_not_pointed_out(effects):
    states, actions = process(slopes=(0.2, 0.6), effects=effects)
    assert estimate_order(states[..., None], actions, **QUICK).warnings == ()


@pytest.mark.parametrize("shift", [1, -2])
def test_the_setting_and_the_argument_shift_alike(tmp_path, shift):
    states, actions = process(steps=30)
    variables = VARIABLES.replace('"action"', f'"action", shift = {shift}')
    cohort, settings = load(write_table(tmp_path, states, actions, variables=variables))
    expected = pl.Series(actions[1]).shift(shift)
    assert cohort.table.filter(patient="p1")["dose"].to_list() == expected.to_list()
    assert sum(cohort.summary.patients[1].dropped.values()) == abs(shift)
    panel = build_panel(states[..., None], actions, shift=shift)
    np.testing.assert_allclose(panel.x[:, 1], cohort.panel(settings).x[:, 1])


def test_shifts_that_are_refused():
    states, actions = process(steps=30)
    for given, shift, message in (
        (actions, {"dose": 1}, "'dose', which is not an action"),
        (actions, 0.5, "whole number of steps"),
        (actions, {"state 1": -1}, "not allowed for the state"),
        (None, 1, "there are none"),
    ):
        with pytest.raises(InputError, match=message):
            estimate_order(states[..., None], given, shift=shift)
    with pytest.raises(InputError, match='glucose has a shift of -1, so it needs role = "action"'):
        load_settings(variables={"glucose": {"shift": -1}})


def test_no_shift_is_advised_for_an_action_whose_stamps_show_its_time(tmp_path):
    states, actions = process()
    cohort, settings = load(write_table(tmp_path, states[:, :-1], actions[:, 1:]))
    for early, advised in (((), True), (("dose",), False)):
        result = find_order(Prepared.of(replace(cohort, early_actions=early), settings), settings, Runner())
        assert any("variables.dose.shift = 1" in each for each in result.warnings) == advised


def trial(seed, effect):
    """Each row holds a randomised action and the outcome that follows it."""
    rng = np.random.default_rng(seed)
    actions = rng.integers(2, size=(10, 100)).astype(float)
    outcomes = effect * actions + rng.normal(size=actions.shape)
    for t in range(1, 100):
        outcomes[:, t] += 0.5 * outcomes[:, t - 1]
    return outcomes, actions


def test_an_outcome_in_its_actions_row_in_arrays():
    outcomes, actions = trial(0, 1.0)
    with pytest.warns(
        OrderWarning, match=r"correlated with state 1.*shift={'state 1': 1}.*policy that reacts"
    ):
        estimate_order(outcomes[..., None], actions, **QUICK)
    with pytest.warns(OrderWarning, match="dropped 10 values"):
        mended = estimate_order(outcomes[..., None], actions, shift={"state 1": 1}, **QUICK)
    assert (mended.order, mended.warnings) == (1, ())
    assert ("action 1", 1) in {(link.source, link.lag) for link in mended.shares.remembered}


def test_an_outcome_in_its_actions_row_in_a_cohort(tmp_path):
    outcomes, actions = trial(0, 1.0)
    cohort, settings = load(write_table(tmp_path / "a", outcomes, actions))
    (warning,) = find_order(Prepared.of(cohort, settings), settings, Runner()).warnings
    assert "set variables.pulse.shift = 1" in warning
    variables = VARIABLES.replace("{}", "{ shift = 1 }")
    cohort, settings = load(write_table(tmp_path / "b", outcomes, actions, variables=variables))
    panel = build_panel(outcomes[..., None], actions, shift={"state 1": 1})
    np.testing.assert_allclose(cohort.panel(settings).x, panel.x, atol=1e-3)
    assert sum(cohort.summary.patients[0].dropped.values()) == 1


def test_a_shifted_state_takes_its_counts_and_last_readings_along(tmp_path):
    data, variables = process(steps=42), VARIABLES.replace("{}", "{ shift = 1 }")
    plain, _ = load(write_table(tmp_path / "a", *data, minutes=15))
    moved, _ = load(write_table(tmp_path / "b", *data, minutes=15, variables=variables))
    assert (plain.early_actions, moved.early_actions) == (("dose",), ())
    before, after = (each.without_averaging().table.filter(patient="p1") for each in (plain, moved))
    assert after["pulse"].equals(before["pulse"].shift())
    assert after["pulse_readings"].equals(before["pulse_readings"].shift(fill_value=0))


def test_a_shifted_outcome_leaves_an_empty_row_empty():
    outcomes, actions = trial(0, 1.0)
    outcomes[:, 50] = actions[:, 50] = np.nan
    assert 50 not in build_panel(outcomes[..., None], actions, shift={"state 1": 1}).elapsed


def test_a_randomised_action_without_effect_is_not_taken_for_a_trial():
    no_links = SimpleNamespace(rows=990, remembered=())
    for seed in range(200):
        outcomes, actions = trial(seed, 0.0)
        assert not outcomes_in_action_rows(no_links, build_panel(outcomes[..., None], actions), {}, str)


def test_no_trial_is_suspected_where_no_link_was_looked_for():
    outcomes, actions = trial(0, 3.0)
    with pytest.warns(OrderWarning) as issued:
        estimate_order(outcomes[:3, :30, None], actions[:3, :30], **QUICK)
    assert not any("in its own row" in str(each.message) for each in issued)


def test_basal_moves_with_the_action_that_it_is_part_of():
    settings = Settings(basal_in_action=True, variables={"bolus": {"shift": 1}})
    assert {each.name for each in settings.all_variables() if each.shift} == {"bolus", "basal"}


@pytest.mark.filterwarnings("ignore::orderlib.OrderWarning")
def test_carried_values_in_a_frame_warn_and_change_no_number():
    states, _ = process()
    states = carried_forward(states)
    frame = pl.DataFrame({"id": np.arange(8).repeat(400), "pulse": states.ravel()})
    with pytest.warns(OrderWarning, match="pulse has flat stretches that look carried forward: (69|7.)%"):
        result = estimate_order("pulse", data=frame, patient="id", **QUICK)
    plain = estimate(build_panel(states[..., None], state_names=["pulse"]), result.settings)
    assert result.gamma.equals(plain.gamma) and result.verdict == plain.verdict
    assert (result.order, result.exact) == (plain.order, plain.exact)


@pytest.mark.parametrize(("patients", "steps"), [(8, 400), (100, 40), (300, 13)])
def test_flat_runs_are_told_from_counts_and_scores(patients, steps):
    rng = np.random.default_rng(0)
    states, _ = process(patients=patients, steps=steps)
    walk = rng.normal(size=states.shape).cumsum(axis=1)
    levels = rng.integers(10, 90, (patients, 1))

    def told(values, **roles):
        return carried_states(build_panel(values[..., None], **roles))

    assert told(carried_forward(states)) and told(carried_forward((80 + 8 * states).round()))
    codes = carried_forward(rng.integers(0, 60, states.shape))
    assert not told(codes, categories=["state 1"])
    sound = {
        "measured": states,
        "rounded": (80 + 3 * states).round(),
        "rare counts": rng.poisson(0.3, states.shape),
        "bursts of counts": rng.poisson(np.exp(states - 1)),
        "running count": rng.poisson(0.4, states.shape).cumsum(axis=1),
        "score of five": states.round().clip(0, 4),
        "mostly at rest": states * (rng.random(states.shape) < 0.2),
        **{f"slow score {pace}": (levels + pace * walk).round() for pace in (0.2, 0.5, 1, 2)},
    }
    assert [name for name, values in sound.items() if told(values)] == []
