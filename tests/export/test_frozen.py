"""The export of a run's frozen state: the same columns and codes for any patients."""

import json
import re
import runpy
import sys
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from orderlib import InputError, OrderWarning, State, export_transitions, read_cohort
from orderlib.cohort.demo import write_demo
from orderlib.state.recorded import Recorded
from orderlib.state.selection import Timing, freeze

pytestmark = pytest.mark.filterwarnings("ignore::orderlib.OrderWarning")

START = datetime(2024, 3, 1)
VARIABLES = {"a": {}, "b": {}, "idle": {}, "rhythm": {"category": True}, "lab": {"carry": True}}
LAGS = {"a": 3, "b": 1, "idle": 0, "rhythm": 2, "lab": 1, "dose": 2}
SUMMARIES = [("level", "a"), ("dynamics", "a"), ("duration", "rhythm")]
SUMMARIES += [(name, None) for name in ("hour", "weekday", "trend")]
DOSES = {"codes": ([0, 1, 2], {}), "levels": ([0, 3, 9], {"levels": [0, 4]})}
DOSES |= {"labels": (["high", "low", "off"], {"category": True})}


def draw(doses):
    """Six patients' 40 hours, with holes and a gap. A dose is at ten past, and readings are at half past."""
    rng, rows = np.random.default_rng(0), []
    for who in "pqrstu":
        for hour in (hour for hour in range(40) if who != "q" or hour not in (20, 21)):
            values = {name: round(rng.normal(5, 2), 3) for name in ("a", "b", "idle", "lab")}
            values |= {"rhythm": rng.choice(["fast", "sinus"]), "dose": rng.choice(doses)}
            for name, value in values.items():
                if rng.random() >= {"b": 0.1, "lab": 0.8}.get(name, 0):
                    time = START + timedelta(hours=hour, minutes=10 if name == "dose" else 30)
                    rows.append((who, time, name, str(value)))
    return pl.DataFrame(rows, ["patient", "time", "variable", "value"], orient="row")


class Run:
    def __init__(self, folder, coding):
        doses, entry = DOSES[coding]
        self.folder, self.events = folder, draw(doses)
        self.config = {"preset": "none", "variables": VARIABLES | {"dose": {"role": "action"} | entry}}
        loaded = read_cohort(self.write(self.events), self.config)
        cohort, timing = loaded.cohort, Timing.of(loaded.cohort, loaded.settings)
        recorded = Recorded.of_cohort(cohort.paired(timing.moved), loaded.settings)
        self.state = freeze(recorded, ("a",), LAGS, SUMMARIES, timing)
        self.state.save(folder / "state.json")
        self.result = {"format_version": 1, "order": 2, "sufficient_order": 2, "settings": self.config}
        self.result |= {"cohort": cohort.summary.model_dump(mode="json"), "state": {}}
        (folder / "result.json").write_text(json.dumps(self.result))

    def write(self, events):
        events.write_csv(self.folder / "events.csv")
        return self.folder / "events.csv"

    def export(self, events=None, **options):
        path = self.write(self.events if events is None else events)
        return export_transitions(path, result=self.folder, **{"reward": "a"} | options)


@pytest.fixture
def run(tmp_path, request):
    return Run(tmp_path, getattr(request, "param", "codes"))


def first_hours(events, hours=4):
    return events.filter(pl.col("patient") == "p", pl.col("time") < START + timedelta(hours=hours))


def with_value(events, name, value):
    return events.with_columns(
        value=pl.when(pl.col("variable") == name).then(pl.lit(str(value))).otherwise("value")
    )


def test_each_row_is_the_states_own_at_its_step(run):
    found = run.export()
    assert found.observation_names == run.state.columns and found.steps[0] == 1
    tables = dict(
        zip("pqrstu", run.state.transform(read_cohort(run.write(run.events), run.config)), strict=True)
    )
    episode = np.r_[0, np.cumsum(found.timeouts)[:-1]].astype(int)
    for row in np.flatnonzero(found.steps < 40):
        assert np.array_equal(
            tables[found.episode_patients[episode[row]]][found.steps[row]], found.observations[row]
        )
    assert len(found.rewards) == 6 * 40 - 2 and found.propensities.shape == (238, 3)


@pytest.mark.parametrize("run", DOSES, indirect=True)
def test_a_new_patient_gets_the_columns_and_codes_of_the_run(run):
    whole, alone = run.export(), run.export(first_hours(run.events))
    assert np.array_equal(alone.observations, whole.observations[:4])
    assert np.array_equal(alone.actions[:3], whole.actions[:3])

    dose = run.events.filter(pl.col("variable") == "dose")["value"].max()
    steady = run.export(with_value(with_value(first_hours(run.events), "dose", dose), "rhythm", "sinus"))
    assert (steady.observation_names, steady.labels) == (whole.observation_names, whole.labels)
    assert (steady.action_space, steady.action_size, steady.actions[:3].tolist()) == (
        "discrete",
        3,
        [2, 2, 2],
    )
    assert (steady.observations[:, steady.observation_names.index("rhythm[t]")] == 1).all()


def test_an_unseen_action_is_unknown(run):
    late = pl.col("time") == START + timedelta(hours=2, minutes=10)
    events = first_hours(run.events).with_columns(value=pl.when(late).then(pl.lit("7")).otherwise("value"))
    with pytest.warns(OrderWarning, match="dose has a value that the run has not seen in 1 step"):
        assert run.export(events).timeouts.tolist() == [0, 1, 0, 1]


def test_dropped_holes_leave_the_columns_and_no_mark(run):
    found = run.export(holes="drop")
    marks = [n for n, name in enumerate(found.observation_names) if "missing" in name]
    assert found.observation_names == run.state.columns and len(found.rewards) > 20
    assert marks and not found.observations[:, marks].any()


def test_other_options_and_a_stale_file_keep_the_stacked_columns(run):
    names = run.export(timing="same-step").observation_names
    assert "idle[t-1]" in names and run.export(order=2).observation_names == names
    (run.folder / "result.json").write_text(json.dumps(run.result | {"state": None}))
    assert run.export().observation_names == names


def test_faults_and_doubts_are_named(run):
    with pytest.warns(OrderWarning, match="reads b, idle, .* no column for idle"):
        run.export(reward=lambda state, action, after: after["idle"] + state["b"] + action["dose"])
    with pytest.raises(InputError, match="needs rhythm"):
        run.export(run.events.filter(pl.col("variable") != "rhythm"))
    with pytest.warns(OrderWarning, match="no value of rhythm"):
        run.export(first_hours(run.events).filter(pl.col("variable") != "rhythm"))
    first_hours(run.events).pivot("variable", index=["patient", "time"]).drop("rhythm").write_csv(
        run.folder / "w.csv"
    )
    with pytest.raises(InputError, match="rhythm"):
        export_transitions(run.folder / "w.csv", result=run.folder, reward="a")
    with pytest.raises(InputError, match="change the levels of dose"):
        run.export(config={"variables": {"dose": {"levels": [1]}}})
    with pytest.raises(InputError, match="counts steps of 1h"):
        run.export(config={"step": "2h"})
    (run.folder / "state.json").write_text("{")
    with pytest.raises(InputError, match=r"state\.json is damaged"):
        run.export()


def test_the_formulas_give_every_column(run):
    run.export(out=run.folder / "t.npz")
    saved = dict(np.load(run.folder / "t.npz"))
    table = read_cohort(run.write(run.events), run.config).cohort.table.filter(pl.col("patient") == "q")
    values = {name: table[name].cast(float).to_numpy() for name in LAGS}
    for name in saved["moved_actions"]:
        values[name] = np.r_[values[name][1:], np.nan]
    gap, steps = np.isnan(values["a"]), np.arange(40)
    seen = np.maximum.accumulate(np.where(np.isnan(values["lab"]), -1, steps))
    values = {name: np.where(gap, np.nan, column) for name, column in values.items()} | {
        "lab": np.where(seen < 0, np.nan, values["lab"][seen]),
        "age of lab": np.where(seen < 0, np.nan, steps - seen),
    }

    def held(x):
        return np.where(
            np.isnan(x), np.nan, [next(m for m in range(t + 2) if m > t or x[t - m] != x[t]) for t in steps]
        )

    functions = {
        "value": values.get,
        "lag": lambda x, m: np.array(
            [x[t - m] if t >= m and not gap[t - m : t + 1].any() else np.nan for t in steps]
        ),
        "missing": lambda x: 1 * np.isnan(x),
        "fill": lambda x, c: np.where(np.isnan(x), c, x),
        "total": np.nancumsum,
        "count": lambda x: np.cumsum(~np.isnan(x)),
        "excess": lambda y, x, b, w: np.nancumsum((y - b * x) * x) / (np.nancumsum(x * x + 0 * y) + w),
        "held": held,
        "steps": steps,
        "hour": steps % 24,
        "weekday": table["time"].dt.weekday().to_numpy(),
    } | {name: getattr(np, name) for name in ("clip", "sin", "cos", "pi", "log")}
    assert set(functions) <= set(re.findall(r"\w+", " ".join(saved["notation"])))
    names = dict(zip(saved["constant_names"], saved["constant_values"], strict=True)) | functions
    for name, formula in saved["definitions"]:
        names[name] = eval(formula, names)
    expected = np.column_stack([eval(formula, names) for formula in saved["observation_formulas"]])
    assert saved["observations"][40:78] == pytest.approx(expected[~gap], abs=1e-5)


def test_the_example_takes_a_folder_to_a_new_patients_state(tmp_path, monkeypatch, capsys):
    example = Path(__file__).parents[2] / "examples" / "new_patient.py"
    monkeypatch.chdir(tmp_path)
    write_demo(Path("cohort"))
    Path("new").mkdir()
    for file in list(Path("cohort").rglob("912-*")):
        file.rename(Path("new") / file.name)
    monkeypatch.setattr(sys, "argv", [str(example), "cohort", "new"])
    runpy.run_path(str(example))
    assert "'glucose[t-1]': " in capsys.readouterr().out and State.load("state.json").moved == ("bolus",)
    assert len(example.read_text().splitlines()) < 15
