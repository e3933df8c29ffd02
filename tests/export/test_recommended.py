"""The state that a result recommends: that it is Markov, causal, and computable from its own description."""

import json
import warnings
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from orderlib import InputError, OrderWarning, export_transitions
from orderlib.cohort.pipeline import load_cohort
from orderlib.estimate.search import estimate
from orderlib.flows.cli import main
from orderlib.record.run import build_record
from orderlib.regression.adjustments import ADJUSTMENTS, summarise, summarise_ahead
from orderlib.settings import load_settings
from orderlib.simulate.models import simulate

pytestmark = pytest.mark.filterwarnings("ignore::orderlib.OrderWarning")

STORED = Path(__file__).parents[1] / "release" / "stored" / "6db5f94"
START = datetime(2024, 3, 1)
VARIABLES = {"a": {}, "b": {}, "c": {}, "dose": {"role": "action"}}
#: The adjustments that steps of equal length can have.
ON_A_GRID = tuple(name for name in ADJUSTMENTS if name != "spacing")


def write_cohort(path, states, actions, first_hours=None, **more):
    patients, steps, _ = states.shape
    hours = np.arange(steps) + (np.zeros(patients, int) if first_hours is None else first_hours)[:, None]
    columns = dict(zip("abc", states.reshape(-1, 3).T, strict=True)) | {"dose": actions.ravel()}
    pl.DataFrame(
        {
            "patient": np.repeat([f"p{n:04}" for n in range(patients)], steps),
            "time": [START + timedelta(hours=hour) for hour in hours.ravel().tolist()],
            **columns,
            **{name: values.ravel() for name, values in more.items()},
        }
    ).fill_nan(None).write_csv(path, float_precision=5)
    return path


def write_result(folder, variables=VARIABLES, **keys):
    saved = {"format_version": 1, "order": 1, "settings": {"preset": "none", "variables": variables}}
    (folder / "result.json").write_text(json.dumps(saved | keys))
    return folder


def said(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", OrderWarning)
        found = export_transitions(*arguments, **options)
    return found, "\n".join(str(each.message) for each in caught)


def removed_by_older_steps(found, older=4):
    """For the worst state, the share of the squared error that older steps remove, per degree of freedom."""
    x, action = found.observations.astype(float), found.actions.reshape(-1, 1)
    state = x[:, [found.observation_names.index(f"{name}[t]") for name in "abc"]]
    episode = np.r_[0, np.cumsum(found.timeouts)[:-1]]
    rows = np.arange(older, len(x) - 1)
    rows = rows[episode[rows - older] == episode[rows + 1]]
    short = np.column_stack([np.ones(len(rows)), x[rows], action[rows]])
    steps = [part[rows - lag] for lag in range(1, older + 1) for part in (x[:, :3], action)]

    def error(terms):
        weights, _, rank, _ = np.linalg.lstsq(terms, state[rows + 1], rcond=1e-7)
        return ((state[rows + 1] - terms @ weights) ** 2).sum(axis=0) / (len(rows) - rank)

    return (1 - error(np.column_stack([short, *steps])) / error(short)).max()


def drawn_cohort(adjustment):
    if adjustment != "hour":
        drawn = simulate(
            *{"level": ("short-own-level", 600, 18), "dynamics": ("own-dynamics", 40, 400)}[adjustment], 1001
        )
        return drawn.states, drawn.actions, None
    rng = np.random.default_rng(1001)
    first, actions, states = (
        rng.integers(24, size=60),
        rng.integers(2, size=(60, 200)),
        np.zeros((60, 200, 3)),
    )
    for t in range(1, 200):
        rhythm = 2 * np.sin(2 * np.pi * (first + t) / 24) - 0.3 * actions[:, t - 1]
        states[:, t] = 0.5 * states[:, t - 1] + rhythm[:, None] + rng.normal(size=(60, 3))
    return states, actions, first


@pytest.mark.parametrize("adjustment", ["level", "dynamics", "hour"])
def test_older_steps_add_nothing_to_the_recommended_state(adjustment, tmp_path):
    path = write_cohort(tmp_path / "cohort.csv", *drawn_cohort(adjustment))
    settings = load_settings(preset="none", variables=VARIABLES, max_order=3, reach=3, splits=2)
    cohort = load_cohort(path, settings)
    panel = cohort.panel(settings)
    result = estimate(panel, settings)
    record = build_record(
        result, name="trial", cohort=cohort.summary, settings=settings, data_digest="", panel=panel
    )
    (tmp_path / "result.json").write_text(record.model_dump_json())
    found = export_transitions(path, result=tmp_path, reward="a")
    assert adjustment in found.given and (found.given, found.order) == (result.given, 1)

    (tmp_path / "bare").mkdir()
    bare = export_transitions(path, result=write_result(tmp_path / "bare"), reward="a")
    adjusted, without = removed_by_older_steps(found), removed_by_older_steps(bare)
    print(f"\n{adjustment}: older steps remove {adjusted:.2%} given {found.given}, and else {without:.2%}")
    assert adjusted < 0.01 and without > max(settings.tolerance, 10 * adjusted)


@pytest.fixture
def ragged(tmp_path):
    """Holes, a gap, an outlier, a category, a sparse lab and context; and a result given them all."""
    rng = np.random.default_rng(0)
    states, actions = rng.normal(5, 2, (5, 60, 3)), rng.integers(3, size=(5, 60)).astype(float)
    states[..., 2] = rng.choice(3, (5, 60), p=[0.2, 0.3, 0.5])
    states[:, 1:-1, 1:][rng.random((5, 58, 2)) < 0.1] = np.nan
    states[1, 20:24], states[2, 7, 0], actions[3, 30] = np.nan, 90, np.nan
    lab = np.where(rng.random((5, 60)) < 0.1, rng.normal(size=(5, 60)), np.nan)
    more = {"lab": lab, "room": rng.normal(size=(5, 60))}
    variables = VARIABLES | {"c": {"category": True}, "lab": {"carry": True}, "room": {"role": "context"}}
    write_result(tmp_path, variables, sufficient_order=2, given=ON_A_GRID)
    write_cohort(tmp_path / "cohort.csv", states, actions, **more)
    return tmp_path, states, actions, more


def at_the_bedside(saved, record):
    """Each column by its formula, for a record that stops at the present step. Follows `notation`."""
    n = len(record["a"])
    gap = np.isnan([record[name] for name in "abc"]).all(axis=0)
    values = {name: np.where(gap, np.nan, column) for name, column in record.items()}
    seen = [max((s for s in range(t + 1) if not np.isnan(record["lab"][s])), default=None) for t in range(n)]
    values["lab"] = np.array([np.nan if s is None else record["lab"][s] for s in seen])
    values["age of lab"] = np.array([np.nan if s is None else t - s for t, s in enumerate(seen)])

    def running(function, stop):
        return lambda x: np.array([function(x[: t + stop][~np.isnan(x[: t + stop])]) for t in range(n)])

    def tame(x, low, high, width):
        c = np.clip(x, low, high)
        return c + np.sign(x - c) * width * np.log(1 + abs(x - c) / width)

    def held(x):
        runs = [next(m for m in range(t + 2) if m > t or x[t - m] != x[t]) for t in range(n)]
        return np.where(np.isnan(x), np.nan, runs)

    def censored(x):
        before = np.arange(n) - np.nan_to_num(held(x)).astype(int)
        return (before < 0) | np.isnan(x[before])

    total, clock = running(sum, 1), [START + timedelta(hours=t + 1) for t in range(n)]
    names = dict(zip(saved["constant_names"], saved["constant_values"], strict=True)) | {
        "value": values.get,
        "lag": lambda x, m: np.array(
            [x[t - m] if t >= m and not gap[t - m : t + 1].any() else np.nan for t in range(n)]
        ),
        "missing": np.isnan,
        "fill": lambda x, c: np.where(np.isnan(x), c, x),
        "excess": lambda y, x, b, w: total((y - b * x) * x) / (total(x * x + 0 * y) + w),
        "tame": tame,
        "held": held,
        "censored": censored,
        "recode": lambda x, codes: np.array([np.nan if np.isnan(v) else codes[int(v)] for v in x]),
        "steps": np.arange(n),
        "next_hour": np.array([time.hour for time in clock]),
        "next_weekday": np.array([time.isoweekday() for time in clock]),
        "floor": np.floor,
        "log": np.log,
        "max": np.maximum,
    }
    for word, function in {"total": sum, "count": len, "first": lambda x: sum(x[:1])}.items():
        names |= {word: running(function, 1), f"{word}_before": running(function, 0)}
    for name, formula in saved["definitions"]:
        names[name] = eval(formula, names)
    return [float(eval(formula, names)[-1]) for formula in saved["observation_formulas"]]


def test_the_formulas_give_every_column_from_the_past_alone(ragged):
    folder, states, actions, more = ragged
    export_transitions(folder / "cohort.csv", out=folder / "t.npz", result=folder, reward="a")
    saved = dict(np.load(folder / "t.npz"))
    names = saved["observation_names"].tolist()
    assert len(set(names)) == len(names) and {"room[t-1]", "b missing[t]", "age of lab[t]"} <= set(names)
    assert {name.split(":")[0] for name in names if ":" in name} == set(ON_A_GRID)
    assert np.isfinite(saved["observations"]).all()
    for patient, t in [(0, 1), (0, 59), (1, 19), (1, 25), (2, 7), (2, 8), (3, 30), (3, 31), (4, 41)]:
        record = dict(zip("abc", states[patient].T, strict=True)) | {n: v[patient] for n, v in more.items()}
        record = {name: column[: t + 1].round(5) for name, column in record.items()}
        record["dose"] = np.r_[actions[patient, :t], np.nan]
        row = np.abs(saved["observations"][:, names.index("a[t]")] - record["a"][-1]).argmin()
        assert saved["observations"][row] == pytest.approx(at_the_bedside(saved, record), abs=2e-5)


@pytest.mark.parametrize("adjustment", ON_A_GRID)
def test_the_terms_are_those_that_the_estimator_has_one_step_later(ragged, adjustment):
    settings = load_settings(preset="none", variables=VARIABLES)
    panel = load_cohort(ragged[0] / "cohort.csv", settings).panel(settings)
    ahead = summarise_ahead(panel, panel.x.T, adjustment, np.roll(panel.clock, -1, axis=0))
    later = np.flatnonzero(panel.depth > 0)
    for early, tested in zip(ahead, summarise(panel, panel.x.T, adjustment), strict=True):
        if early.variable == panel.p:
            assert np.array_equal(early.terms, tested.terms)
            continue
        terms = [n for n in range(len(early.terms)) if adjustment != "dynamics" or n not in (6, 7)]
        assert early.terms[terms][:, later - 1] == pytest.approx(tested.terms[terms][:, later], abs=1e-6)


def test_only_the_past_spacing_enters(tmp_path):
    rng = np.random.default_rng(0)
    hours = rng.integers(1, 200, (3, 30))
    pl.DataFrame(
        {
            "patient": np.repeat(list("pqr"), 30),
            "time": [START + timedelta(hours=hour) for hour in hours.cumsum(axis=1).ravel().tolist()],
            **{name: rng.normal(size=90) for name in "abc"},
            "dose": rng.integers(2, size=90),
        }
    ).write_csv(tmp_path / "visits.csv")
    settings = {"preset": "none", "variables": VARIABLES, "step": "row"}
    write_result(tmp_path, sufficient_order=1, given=["spacing"], settings=settings)
    found, text = said(tmp_path / "visits.csv", result=tmp_path, reward="a")
    assert found.observation_names[3:] == ("spacing: days[t]", "spacing: missing[t]")
    days, missing = found.observations[:, 3:].T.reshape(2, 3, 30)
    assert days[:, 1:] == pytest.approx(hours[:, 1:] / 24)
    assert days[:, 0] == pytest.approx(found.constant_values[found.constant_names.index("usual_spacing")])
    assert missing[:, 0].all() and not missing[:, 1:].any()
    assert "time until the next visit" in text


@pytest.mark.parametrize(("given", "lacking"), [("duration", "state with few"), ("spacing", "irregular")])
def test_data_that_lack_an_adjustment_are_refused(tmp_path, given, lacking):
    rng = np.random.default_rng(0)
    path = write_cohort(tmp_path / "cohort.csv", rng.normal(size=(3, 30, 3)), rng.integers(2, size=(3, 30)))
    with pytest.raises(InputError, match=f"given the {given}, and these data have no {lacking}"):
        export_transitions(path, result=write_result(tmp_path, given=[given]), reward="a")


def test_holes_are_marked_or_dropped_and_always_counted(ragged):
    folder, states, *_ = ragged
    marked, text = said(folder / "cohort.csv", result=folder, reward="a")
    holes = int(np.isnan(states[..., 1]).sum()) - 4
    assert f"b in {holes}" in text and "next step's room" in text
    assert (marked.loss_names, marked.loss_counts) == (("transitions whose action is unknown",), (1,))
    dropped, text = said(folder / "cohort.csv", result=folder, reward="a", holes="drop")
    assert f"leaves out {dropped.loss_counts[0]} steps with a hole" in text
    assert len(dropped.rewards) < 0.7 * len(marked.rewards)


@pytest.mark.parametrize(
    "reward", ["b", lambda s, a, after: after["b"] > 5, lambda s, a, n: dict(n)["b"] > 5]
)
def test_a_reward_is_never_taken_from_a_hole(ragged, reward):
    found, text = said(ragged[0] / "cohort.csv", result=ragged[0], reward=reward)
    after = found.observations[np.flatnonzero(found.timeouts == 0) + 1]
    assert not after[:, found.observation_names.index("b missing[t]")].any()
    assert "transitions whose reward is unknown" in text


@pytest.mark.parametrize(
    ("keys", "order", "steps", "words"),
    [
        ({"sufficient_order": 2, "order": 4}, None, 2, ""),
        ({"sufficient_order": 2}, 3, 3, ""),
        ({"order": 3}, None, 3, "earlier version"),
        ({"order": None}, None, 6, "reached no order"),
        ({"sufficient_order": None, "left_out": [[0.3], [0.05], [None]]}, None, 2, "the least: 5.0%"),
    ],
)
def test_the_steps_come_from_the_result(ragged, keys, order, steps, words):
    folder = write_result(ragged[0], given=["level"], **keys)
    found, text = said(folder / "cohort.csv", order, result=folder, reward="a")
    assert (found.order, found.given) == (steps, ("level",)) and words in text


def test_a_released_result_brings_its_settings_and_knows_its_files(tmp_path, capsys):
    (tmp_path / "ward").mkdir()
    events = (STORED / "ward/events.csv").read_bytes()
    (tmp_path / "ward/events.csv").write_bytes(events)
    command = ["export", tmp_path / "ward", "--result", STORED / "compared", "--out", tmp_path / "t.npz"]
    assert main([*map(str, command), "--reward", "pain"]) == 0
    printed = capsys.readouterr()
    assert "The state is" in printed.out and "earlier version" in printed.err and "differ" not in printed.err
    (tmp_path / "ward/events.csv").write_bytes(b"".join(events.splitlines(keepends=True)[:900]))
    assert main(list(map(str, command))) == 0
    assert "The files differ from those of the result (then 4 patients" in capsys.readouterr().err


def test_a_config_adds_to_the_result(ragged):
    folder = ragged[0]
    (folder / "more.toml").write_text('variables.pay = { source = "room", role = "unused", scale = 2 }')
    write_result(folder)
    options = {"result": folder, "config": folder / "more.toml"}
    found = export_transitions(folder / "cohort.csv", reward="pay", **options)
    assert found.rewards[:5] == pytest.approx(2 * ragged[3]["room"][0, 1:6], abs=1e-4)
    (folder / "more.toml").write_text('step = "4h"')
    with pytest.raises(InputError, match="the result counts steps of 1h"):
        export_transitions(folder / "cohort.csv", reward="a", **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "cannot be read.*--out folder"),
        ("{", "not valid JSON"),
        ("[]", "not a result of mdp-order"),
        ('{"format_version": 9}', "Upgrade"),
        ('{"format_version": 1, "order": 1, "given": ["moon"]}', r"\(given.0"),
        ('{"format_version": 1, "order": 1, "settings": {"step": "x"}}', "In the result.*step"),
    ],
)
def test_a_faulty_result_is_named(tmp_path, text, message):
    if text:
        (tmp_path / "result.json").write_text(text)
    with pytest.raises(InputError, match=message):
        export_transitions(STORED / "ward", result=tmp_path)
