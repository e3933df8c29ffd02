"""What `select_state` keeps, and what a run records of it."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from flows_support import write_cohort
from state_support import COLUMNS, read_ward, visits, ward_events

from orderlib import InputError, OrderWarning, State, analyse, estimate_order, read_cohort, select_state
from orderlib.estimate.settings import EstimatorSettings
from orderlib.flows.cli import main
from orderlib.jobs import Runner
from orderlib.phrases import figure
from orderlib.state.recorded import Recorded
from orderlib.state.selection import Timing, select

pytestmark = pytest.mark.filterwarnings("ignore::orderlib.OrderWarning")
QUICK = {"max_order": 3, "reach": 1}


def chain(patients=10, steps=150, spread=0.0):
    """State 1 needs state 2 and two actions, and state 2 needs state 3. Nothing needs state 4."""
    random = np.random.default_rng(0)
    states, actions = random.normal(size=(patients, steps, 4)), random.normal(size=(patients, steps))
    states[:, 2:, 1] += states[:, :-2, 2]
    states[:, 2:, 0] += states[:, 1:-1, 1] + actions[:, 1:-1] + actions[:, :-2]
    states[:, :, 3] += spread * random.normal(size=(patients, 1))
    return states, actions


def test_it_keeps_what_is_needed_through_another_variable_and_drops_the_rest():
    state = select_state(*chain(), outcome=0, **QUICK)
    assert state.lags == {"state 1": 0, "state 2": 1, "state 3": 2, "state 4": 0, "action 1": 2}
    assert state.given == () and state.outcome == ("state 1",)


def test_an_adjustment_enters_where_it_pays_and_is_allowed():
    states = chain(patients=30, steps=60, spread=1.0)[0][..., 2:]
    assert select_state(states, outcome=1, **QUICK).given == ("level",)
    assert select_state(states, outcome=1, given=["trend"], **QUICK).given == ()


def test_the_held_out_patients_take_no_part_in_the_choice():
    def selected(states, actions):
        recorded = Recorded.of_arrays(states, actions)
        return select(recorded, ("state 1",), EstimatorSettings(splits=1, **QUICK), Timing(), Runner(1))

    states, actions = chain()
    first = selected(states, actions)
    held_out = first.held_out.reshape(10, -1)
    assert held_out.all(axis=1).sum() == held_out.any(axis=1).sum() == 2
    states[held_out[:, 0], 1:, 0] = 3 * states[held_out[:, 0], :-1, 3]
    assert selected(states, actions).state.lags == first.state.lags


@pytest.mark.parametrize("outcome", ["pulse", 4, True, ["state 1", "action 1"]])
def test_an_unknown_outcome_is_refused(outcome):
    with pytest.raises(InputError, match=r"is not a state. Choose from: .*state 1"):
        select_state(*chain(), outcome=outcome)


def test_an_unknown_outcome_is_refused_as_a_setting(tmp_path):
    with pytest.raises(InputError, match=r"outcome 'pulse' is not a state.*glucose"):
        analyse(write_cohort(tmp_path / "ward"), {"outcome": "pulse"})


def test_ids_are_not_taken_for_a_category_and_saved():
    frame = visits().with_columns(name=np.repeat(["Ann", "Bo", "Cy"], 30))
    with pytest.raises(InputError, match="looks like an id"):
        select_state(["x", "name"], data=frame, **COLUMNS)


def test_carry_on_an_action_warns():
    with pytest.warns(OrderWarning, match="carry names the action"):
        state = select_state(
            ["x", "ward"], "dose", "x", data=visits(steps=100), carry="dose", **COLUMNS, **QUICK
        )
    assert state.outcome == ("x",)


def test_a_cohort_with_a_lab_a_static_variable_and_a_category_gets_a_state(tmp_path):
    ward = read_ward(ward_events(patients=5), tmp_path, **QUICK)
    state = select_state(ward, outcome="pressure", splits=1)
    assert [rows.shape for rows in state.transform(ward)] == [(60, len(state.columns))] * 5
    with pytest.raises(InputError, match="lactate is carried forward"):
        select_state(ward, outcome="lactate")


def test_the_verdict_says_when_there_is_no_action():
    states, actions = chain(patients=4)
    assert "no action" in estimate_order(states[..., 3:], **QUICK).verdict
    assert "no action" not in estimate_order(states[..., 3:], actions, **QUICK).verdict


def test_a_run_saves_the_state_and_shows_its_four_errors(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("MDP_ORDER_HOME", str(tmp_path / "home"))
    cohort, out = write_cohort(tmp_path / "ward"), tmp_path / "out"
    assert main(["run", str(cohort), "--no-servers", "--out", str(out)]) == 0
    state, saved = State.load(out), json.loads((out / "result.json").read_bytes())["state"]
    assert state == select_state(read_cohort(cohort)) == State.model_validate(saved["definition"])
    assert state.outcome == ("glucose",) and state.lags["glucose"] == 2
    errors = {key: saved[key]["error"][0] for key in ("one_step", "selected", "stacked", "whole_history")}
    assert errors["selected"] < errors["one_step"] and 0 < saved["held_out_steps"] < 600
    terminal, page = capsys.readouterr().out, (out / "report.html").read_text()
    for error in errors.values():
        assert f"{figure(error)} with" in terminal and f">{figure(error)}</td>" in page


def test_the_advised_steps_hold_the_early_action_of_their_oldest_step(tmp_path, monkeypatch, capsys):
    """Each hour's dose precedes its reading, and moves the pressure two hours later."""
    monkeypatch.setenv("MDP_ORDER_HOME", str(tmp_path / "home"))
    random, lines = np.random.default_rng(0), ["patient,time,variable,value"]
    for patient in range(10):
        doses = random.integers(1, 9, 100)
        for hour, pressure in enumerate(80 + 3 * np.roll(doses, 2) + random.normal(size=100)):
            stamp = f"p{patient},2031-03-{1 + hour // 24:02} {hour % 24:02}"
            lines += [f"{stamp}:10,dose,{doses[hour]}", f"{stamp}:30,pressure,{pressure:.2f}"]
    cohort, out = tmp_path / "ward", tmp_path / "out"
    cohort.mkdir()
    (cohort / "events.csv").write_text("\n".join(lines))
    (cohort / "mdp-order.toml").write_text(
        'preset = "none"\nmax_order = 3\nreach = 1\nsplits = 1\n'
        '[variables]\npressure = {}\ndose = { role = "action", aggregation = "sum" }\n'
    )
    assert main(["run", str(cohort), "--no-servers", "--out", str(out)]) == 0
    saved = json.loads((out / "result.json").read_bytes())["state"]
    assert saved["one_step"]["error"][0] > 5 and saved["stacked"]["error"][0] < 1.3
    assert (saved["one_step"]["steps"], saved["stacked"]["steps"]) == (1, 2)
    told = capsys.readouterr().out
    assert "Give your model the present dose beside it." in told and "dose[t-1] to [t-2]" in told

    export = ["export", str(cohort), "--result", str(out), "--reward", "pressure", "--out", f"{out}/t.npz"]
    for steps, lacks in (("2", True), ("3", False)):
        capsys.readouterr()
        assert main([*export, "--order", steps]) == 0
        assert ("observations lack dose" in "".join(capsys.readouterr())) == lacks


SELECTING = """
import numpy as np, orderlib
random = np.random.default_rng(0)
x = random.normal(size=(30, 500)) + random.normal(size=(30, 1)) + np.linspace(0, 3, 500)
persistence = random.uniform(-0.6, 0.6, 30)
for t in range(1, 500):
    x[:, t] += persistence * x[:, t - 1]
print(orderlib.select_state(x[..., None], max_order=2, reach=1, splits=1).model_dump_json())
"""


def test_the_state_is_the_same_under_any_hash_seed_and_number_of_threads():
    def selected(seed):
        environment = os.environ | {"PYTHONHASHSEED": seed, "OPENBLAS_NUM_THREADS": seed}
        return subprocess.check_output([sys.executable, "-P", "-c", SELECTING], env=environment)

    one = selected("1")
    assert len(State.model_validate_json(one).given) > 1 and one == selected("2")
