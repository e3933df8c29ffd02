"""An action meets the state that was complete before it, and each row is ready for evaluation."""

from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
from scipy.special import softmax

from orderlib import InputError, OrderWarning, export_transitions
from orderlib.cohort.pipeline import build_cohort
from orderlib.cohort.reading import read_packed
from orderlib.cohort.sources import find_sources
from orderlib.export.decisions import NO_STATE, decisions_of
from orderlib.export.pairing import pair
from orderlib.flows.cli import main
from orderlib.regression.folds import person_folds
from orderlib.regression.propensity import propensities
from orderlib.settings import load_settings

pytestmark = pytest.mark.filterwarnings("ignore::orderlib.OrderWarning")

START = datetime(2024, 3, 1)
WARD = {"preset": "none", "variables": {"pressure": {}, "fluid": {"role": "action"}}}


def randomised_doses(path, any_time, patients=20, hours=300):
    """Five-minute readings. A coin sets each hour's dose, which acts from its time to the hour's end."""
    rng = np.random.default_rng(7)
    dose = rng.integers(2, size=(patients, hours))
    tick = rng.integers(12, size=dose.shape) if any_time else np.zeros_like(dose)
    acting = (dose[..., None] * (np.arange(12) >= tick[..., None])).reshape(patients, -1)
    readings, g = np.empty(acting.shape), np.full(patients, -60.0)
    for t in range(hours * 12):
        readings[:, t] = g = 0.98 * g - 2.5 * acting[:, t] + 3 * rng.normal(size=patients)

    def events(name, minutes, values):
        who = np.repeat([f"p{n:02}" for n in range(patients)], values.shape[1])
        time = np.datetime64(START, "ms") + np.broadcast_to(minutes, values.shape).ravel().astype("m8[m]")
        return pl.DataFrame({"patient": who, "time": time, "variable": name, "value": 1.0 * values.ravel()})

    pl.concat(
        [
            events("pressure", 5 * np.arange(hours * 12) + 4, 200 + readings),
            events("fluid", 60 * np.arange(hours) + 5 * tick, dose),
        ]
    ).write_parquet(path)
    return dose, 200 + readings.reshape(patients, hours, 12)


def arms_and_effect(found):
    rows = found.timeouts == 0
    state, action = found.observations[rows, 0], found.actions[rows]
    terms = np.column_stack([action, state, np.ones(len(state))])
    error = state.std() * np.sqrt(1 / action.sum() + 1 / (1 - action).sum())
    difference = state[action == 1].mean() - state[action == 0].mean()
    return difference, error, np.linalg.lstsq(terms, found.rewards[rows])[0][0]


@pytest.mark.parametrize("aggregation", ["mean", "last"])
@pytest.mark.parametrize("any_time", [False, True])
def test_a_randomised_dose_keeps_its_effect(tmp_path, any_time, aggregation):
    dose, readings = randomised_doses(path := tmp_path / "events.parquet", any_time)
    config = WARD | {"variables": WARD["variables"] | {"pressure": {"aggregation": aggregation}}}
    # The dose's expected effect on the readings of its own hour, from the law itself.
    response = -2.5 * np.cumsum(0.98 ** np.arange(12))
    by_tick = [np.r_[np.zeros(tick), response[: 12 - tick]] for tick in range(12 if any_time else 1)]
    truth = np.mean(by_tick) if aggregation == "mean" else np.mean(by_tick, axis=0)[-1]

    found = export_transitions(path, 1, config=config, reward="pressure")
    difference, error, effect = arms_and_effect(found)
    leaked = arms_and_effect(
        export_transitions(path, 1, config=config, reward="pressure", timing="same-step")
    )
    print(f"\n{any_time} {aggregation}:", np.round([difference, error, effect, truth, *leaked], 2))
    assert abs(difference) < 3 * error < abs(leaked[0])
    assert effect == pytest.approx(truth, rel=0.1)
    assert found.actions[found.timeouts == 0].tolist() == dose[:, 1:].ravel().tolist()
    assert len(found.rewards) == readings[..., 0].size


@pytest.fixture
def ward(tmp_path):
    """Fluid at ten past and readings at half past hours 0 to 3, and more (patient, hour, code, value)."""

    def write(*entries):
        rows = [(who, hour + 0.5, "pressure", 60 + hour) for who in "ab" for hour in range(4)]
        rows += [(who, hour + 1 / 6, "fluid", hour) for who in "ab" for hour in range(4)]
        lines = [
            f"{who},{START + timedelta(hours=hour)},{code},{v}" for who, hour, code, v in (*rows, *entries)
        ]
        (tmp_path / "events.csv").write_text("\n".join(["patient,time,variable,value", *lines]))
        return tmp_path / "events.csv"

    return write


@pytest.mark.parametrize("holes", ["mark", "drop"])
def test_the_arrays_are_those_worked_out_on_paper(ward, holes):
    found = export_transitions(ward(), 2, config=WARD, reward="pressure", holes=holes)
    assert found.observation_names == ("pressure[t-1]", "fluid[t-1]", "pressure[t]")
    assert found.observations.tolist() == 2 * [[60, 1, 61], [61, 2, 62], [62, 3, 63]]
    assert (found.actions.tolist(), found.previous_actions.tolist()) == (2 * [2, 3, 0], 2 * [1, 2, 3])
    assert (found.rewards.tolist(), found.steps.tolist()) == (2 * [62, 63, 0], 2 * [2, 3, 4])
    assert found.times.tolist() == 2 * [START + timedelta(hours=hour) for hour in (2, 3, 4)]
    assert (found.timing, found.moved_actions, found.action_size) == ("decision", ("fluid",), 4)
    assert (found.loss_names, found.loss_counts) == ((NO_STATE,), (2,))
    assert sorted(found.folds.tolist()) == [0, 0, 0, 1, 1, 1]


def test_same_step_keeps_the_table_and_warns(ward):
    with pytest.warns(OrderWarning, match="readings taken after fluid"):
        found = export_transitions(ward(), 1, config=WARD, reward="pressure", timing="same-step")
    assert found.actions.tolist() == found.steps.tolist() == 2 * [0, 1, 2, 3]
    assert found.previous_actions.tolist() == 2 * [-1, 0, 1, 2]
    assert found.previous_missing.tolist() == 2 * [True, False, False, False]
    with pytest.raises(InputError, match='"decision" or "same-step"'):
        export_transitions(ward(), 1, timing="later")


@pytest.mark.parametrize(
    ("hour", "actions", "rewards"),
    [
        (2.9, [1, 2], [61, 62 - 100]),
        (3.9, [1, 2, 3], [61, 62, 63 - 100]),
        (4.5, [1, 2, 3], [61, 62, 63 - 100]),
    ],
)
def test_the_last_action_before_a_death_is_terminal(ward, hour, actions, rewards):
    options = {"reward": "pressure", "terminal": "death", "terminal_reward": -100}
    found = export_transitions(ward(("a", hour, "death", 1)), 1, config=WARD, **options)
    last = len(actions)
    assert found.terminals.nonzero()[0].tolist() == [last - 1] and found.steps[last] == 1
    assert (found.actions[:last].tolist(), found.rewards[:last].tolist()) == (actions, rewards)


def test_decisions_need_no_observations(ward):
    path = ward(
        ("a", 4.5, "death", 1), ("a", 3.7, "score", 5), ("a", 4.5, "score", -50), ("b", 1.7, "score", 2)
    )
    more = {name: {"role": "unused", "aggregation": "sum"} for name in ("death", "score")}
    settings = load_settings(preset="none", variables=WARD["variables"] | more, terminal="death")
    parts = read_packed(find_sources(path, settings), settings)
    found = decisions_of(parts, pair(build_cohort(parts, settings), settings), "score")
    np.testing.assert_array_equal(found.actions[:, 0], 2 * [1, 2, 3, np.nan])
    np.testing.assert_array_equal(found.rewards, [0, 0, -45, np.nan, 2, 0, 0, np.nan])
    assert found.terminals.nonzero()[0].tolist() == [2]


def test_a_carried_action_is_pointed_out_and_never_moved(ward):
    path = ward(*((who, hour + 0.1, "drip", hour) for who in "ab" for hour in range(4)))
    config = WARD | {"variables": WARD["variables"] | {"drip": {"role": "action", "carry": True}}}
    with pytest.warns(OrderWarning, match="carry = true, the action drip becomes context"):
        found = export_transitions(path, 1, config=config, reward="pressure")
    assert found.observations[:4, found.observation_names.index("drip[t]")].tolist() == [0, 1, 2, 3]


def test_the_command_and_the_file_name_the_timing(ward, tmp_path, capsys):
    (tmp_path / "s.toml").write_text(
        'preset = "none"\nvariables.pressure = {}\nvariables.fluid.role = "action"'
    )
    options = [
        "--order",
        1,
        "--reward",
        "pressure",
        "--config",
        tmp_path / "s.toml",
        "--out",
        tmp_path / "t.npz",
    ]
    assert main(["export", str(ward()), *map(str, options)]) == 0
    assert "later readings: fluid." in capsys.readouterr().out
    saved = dict(np.load(tmp_path / "t.npz"))
    assert (saved["timing"], saved["moved_actions"].tolist(), saved["times"].dtype.kind) == (
        "decision",
        ["fluid"],
        "M",
    )


@pytest.mark.parametrize("size", [2, 4])
def test_propensities_match_a_known_logistic_policy(size):
    rng = np.random.default_rng(size)
    features = rng.normal(size=(8000, 8))
    truth = softmax(np.outer(features[:, 0] - 0.5 * features[:, 1], np.linspace(0, 1.5, size)), axis=1)
    actions = (rng.random((8000, 1)) > truth.cumsum(axis=1)).sum(axis=1)
    folds = person_folds(np.arange(8000) // 80, 0)
    found = propensities(features, actions, size, folds)
    chosen, bins = actions[:, None] == np.arange(size), np.minimum(found * 10, 9).astype(int)
    off = sum(abs((chosen - found)[bins == each].sum()) for each in range(10)) / found.size
    weights = (chosen / found).mean(axis=0)
    print(f"\n{size=}: error {abs(found - truth).mean():.3f}, calibration {off:.3f}, weights {weights}")
    assert found.min() > 0 and found.sum(axis=1) == pytest.approx(1)
    assert abs(found - truth).mean() < 0.06 and off < 0.03 and weights == pytest.approx(1, abs=0.15)

    changed = propensities(features, np.where(folds == 0, 0, actions), size, folds)
    assert np.array_equal(changed[folds == 0], found[folds == 0])
