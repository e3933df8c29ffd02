"""The diagnostics find memory where a model has it, and nowhere else."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from report_runs import model_panel

from orderlib.diagnostics.checks import diagnose
from orderlib.diagnostics.sample import LEAST_STEPS, MOST_STEPS, MOST_TARGETS, draw_samples
from orderlib.estimate.panel import build_panel
from orderlib.estimate.settings import EstimatorSettings
from orderlib.simulate.models import MODELS, simulate

SETTINGS = EstimatorSettings(max_order=5)
POLICIES = {
    "coin": lambda state, rng: rng.random(len(state)) < 0.5,
    "logistic": lambda state, rng: rng.random(len(state)) < 1 / (1 + np.exp(-2 * state[:, 0])),
    "threshold": lambda state, rng: state.sum(axis=1) > 0,
}


def draw(step, policy="coin", patients=6, steps=450, seed=0):
    """Two states, x and y. `step(s, a, noise)` sees the past with the latest at index -1."""
    rng = np.random.default_rng(seed)
    states, actions = rng.normal(size=(steps, patients, 2)), np.zeros((steps, patients))
    for t in range(steps):
        if t >= 5:
            states[t] = step(states[:t], actions[:t, :, None], states[t])
        actions[t] = POLICIES[policy](states[t], rng)
    return build_panel(states.swapaxes(0, 1), actions.T, state_names=["x", "y"], action_names=["dose"])


def late_action(s, a, noise):
    return 0.6 * s[-1] + [1.2, 0] * a[-4] + noise


def older(diagnostics):
    """The links beyond the latest step."""
    return {(link.source, link.lag, link.target, link.kind) for link in diagnostics.links if link.lag > 1}


@pytest.mark.parametrize("policy", POLICIES)
def test_only_the_late_action_is_remembered(policy):
    found = diagnose(draw(late_action, policy), SETTINGS)
    assert older(found) == {("dose", 4, "x", "level")}
    x, y = (np.array(forecast.error) for forecast in found.forecasts)
    assert x[2] - x[3] > 2 * found.forecasts[0].se[2]
    assert np.allclose([*x[3:], *y], 1, atol=0.06)


def test_a_share_is_a_partial_r_squared():
    # The dose adds a variance of 1.2² / 4, of which later states betray nothing.
    found = diagnose(draw(late_action, patients=12, steps=1000), SETTINGS)
    (link,) = [link for link in found.links if link.lag == 4]
    assert link.share == pytest.approx(0.36 / 1.36, abs=0.025)
    assert 0 < link.noise < link.share / 4


def test_a_late_action_that_only_turns_the_sign_is_seen():
    panel = draw(lambda s, a, noise: [0.7, 0] * (2 * a[-3] - 1) * s[-1] + noise)
    assert older(diagnose(panel, SETTINGS)) == {("dose", 3, "x", "level")}


def test_an_old_state_that_the_last_action_gates_is_seen():
    panel = draw(lambda s, a, noise: [0, 0.7] * (2 * a[-1] - 1) * s[-2] + noise)
    assert older(diagnose(panel, SETTINGS)) == {("y", 2, "y", "level")}


def test_memory_in_the_variance_is_seen_and_called_so():
    panel = draw(lambda s, a, noise: noise * np.sqrt(0.2 + [0.8, 0] * s[-3][:, [1]] ** 2 + [0, 0.8]))
    assert older(diagnose(panel, SETTINGS)) == {("y", 3, "x", "spread")}


@pytest.mark.parametrize("curve", [lambda s: 3 * np.sin(s), lambda s: 4 * np.tanh(s)])
def test_a_curved_first_order_model_leaves_older_lags_empty(curve):
    found = diagnose(draw(lambda s, a, noise: curve(s[-1]) + noise, "threshold"), SETTINGS)
    assert found.windows
    assert not older(found)


@pytest.mark.parametrize("model", ["own-baseline", "volatile", "ohio-mimic", "zhou-var"])
def test_the_longest_link_is_the_order(model):
    found = diagnose(model_panel(model), SETTINGS)
    assert max(link.lag for link in found.links) == MODELS[model].order


@pytest.mark.slow
def test_links_past_the_order_are_rare():
    models = [name for name, model in MODELS.items() if model.order and model.order < 6]
    runs = [(name, seed) for name in models for seed in range(100, 110)]
    wrong = [
        (name, seed)
        for name, seed in runs
        for link in diagnose(model_panel(name, seed=seed), EstimatorSettings()).links
        if link.lag > MODELS[name].order
    ]
    assert len(set(wrong)) <= 0.03 * len(runs), wrong


def test_context_explains_a_rhythm_away():
    drawn = simulate("daily-rhythm")
    without = diagnose(build_panel(drawn.states, drawn.actions), SETTINGS)
    given = diagnose(build_panel(drawn.states, drawn.actions, drawn.context), SETTINGS)
    assert older(without)
    assert not older(given)
    assert given.forecasts[0].error[0] == pytest.approx(1, abs=0.06)
    assert without.forecasts[0].error[0] > 1.15


def test_errors_are_in_the_variables_own_units():
    drawn = simulate("persistent", steps=200)
    plain = diagnose(build_panel(drawn.states, drawn.actions), SETTINGS)
    scaled = diagnose(build_panel(np.asarray(drawn.states) * [18, 1, 1] + 100, drawn.actions), SETTINGS)
    assert scaled.forecasts[0].error == pytest.approx(18 * np.array(plain.forecasts[0].error), rel=1e-3)
    assert scaled.forecasts[0].baseline == pytest.approx(18 * plain.forecasts[0].baseline)


@pytest.mark.parametrize("seed", [4, 7])
def test_a_rare_spike_does_not_rule_the_error(seed):
    found = diagnose(model_panel("ohio-mimic", seed=seed), EstimatorSettings(max_order=2))
    assert found.forecasts[0].error[1] == pytest.approx(1, abs=0.15)


def test_idle_columns_do_not_raise_the_error():
    states = np.random.default_rng(0).normal(size=(4, 150, 10))
    errors = np.array([each.error for each in diagnose(build_panel(states), SETTINGS).forecasts])
    # Least squares on all 50 columns would add about a tenth.
    assert errors[:, -1].mean() < 1.05 * errors[:, 0].mean()


def test_a_lone_series_without_actions_is_split_in_time():
    found = diagnose(model_panel("zhou-var"), SETTINGS)
    assert (found.by_patient, found.actions, found.windows) == (False, (), 990)


def test_many_short_series_are_not_centred_on_themselves():
    found = diagnose(draw(lambda s, a, noise: 0.6 * s[-1] + noise, patients=400, steps=8), SETTINGS)
    assert (found.own_baselines, found.windows) == (False, 1200)
    assert not older(found)


@pytest.mark.parametrize("steps", [4, 8])
def test_too_few_windows_give_empty_checks(steps):
    found = diagnose(draw(late_action, steps=steps), SETTINGS)
    assert (found.windows, found.forecasts, found.links, found.states) == (0, (), (), ("x", "y"))


def test_only_steps_without_a_hole_are_used():
    states = simulate("lag3").states
    states[:, ::30, 0] = np.nan
    assert max(link.lag for link in diagnose(build_panel(states), SETTINGS).links) == 3
    states[:, ::2, 0] = np.nan
    assert diagnose(build_panel(states), SETTINGS).windows == 0
    states[:, 1::2, 1] = np.nan
    assert diagnose(build_panel(states), SETTINGS).windows == 0


def test_copies_and_exact_functions_give_finite_numbers():
    x = np.random.default_rng(0).normal(size=(4, 300, 1))
    states = np.concatenate([x, 2 * x, np.roll(x, 1, axis=1)], axis=2)
    found = diagnose(build_panel(states), EstimatorSettings(max_order=3))
    assert found.forecasts[2].error[0] < 1e-3
    assert not older(found)


def test_many_variables_are_all_predictors_and_the_first_are_targets():
    states = np.random.default_rng(0).normal(size=(4, 150, MOST_TARGETS + 2))
    states[:, 2:, 0] += states[:, :-2, -1]
    found = diagnose(build_panel(states), EstimatorSettings(max_order=2))
    assert len(found.forecasts) == MOST_TARGETS
    assert older(found) == {(found.states[-1], 2, found.states[0], "level")}


@pytest.mark.parametrize(("max_order", "most"), [(6, MOST_STEPS), (48, LEAST_STEPS)])
def test_a_large_panel_is_sampled_and_no_window_crosses_a_cut(max_order, most):
    clock = np.arange(200_000.0).reshape(40, 5000, 1).repeat(4, axis=2)
    clock[:, ::777] = np.nan
    panel = build_panel(clock)
    sample = draw_samples(panel, max_order, seed=0)[0]
    assert 0.8 * most < sample.panel.steps <= most
    time = np.rint(sample.panel.x[:, :1] * panel.scale[0] + panel.centre[0])
    assert (time[sample.ends] - sample.history(time, max_order) == np.arange(1, max_order + 1)).all()


def test_only_the_seed_and_max_order_matter_in_any_thread():
    panel = draw(late_action, steps=150)
    others = SETTINGS.model_copy(update={"tau": 0.2, "splits": 1, "reach": 0, "method": "plugin"})
    reseeded = SETTINGS.model_copy(update={"seed": 1})
    with ThreadPoolExecutor(2) as pool:
        first, second, third = pool.map(lambda each: diagnose(panel, each), [SETTINGS, others, reseeded])
    assert first == second != third
