"""A frozen state gives any patient the same columns, from the past alone."""

import math
from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from state_support import COLUMNS, START, frozen, named, visits

from orderlib import InputError, OrderWarning
from orderlib.regression.adjustments import ADJUSTMENTS

ROLES = (["x", "y", "stage", "ward"], "dose")
LAGS = {"x": 3, "y": 1, "stage": 1, "ward": 2, "dose": 3}
OF = {"level": "x", "dynamics": "x", "duration": "stage"}


def fitted(frame, *adjustments, lags=LAGS, **described):
    summaries = [(name, OF.get(name)) for name in adjustments]
    return frozen(lags, *ROLES, summaries=summaries, data=frame, **COLUMNS | described)


def rows_of(state, frame, **described):
    return state.transform(*ROLES, data=frame, **COLUMNS | described)


def irregular(frame):
    days = np.cumsum(np.random.default_rng(0).uniform(1, 30, len(frame)))
    return frame.with_columns(time=days)


def test_an_action_has_one_column_fewer_than_its_lag():
    state = fitted(visits(holes=0), lags={"x": 2, "dose": 3})
    assert state.lags == {"x": 2, "y": 0, "stage": 0, "ward": 0, "dose": 3}
    assert [name for name in state.columns if "missing" not in name] == [
        "x[t]",
        "x[t-1]",
        "dose[t-1]",
        "dose[t-2]",
    ]
    assert len(state.formulas) == len(state.columns)


def test_absent_history_is_filled_and_marked():
    frame = visits(holes=0)
    state = fitted(frame, lags={"x": 2})
    found = named(state, rows_of(state, frame.filter(pl.int_range(90) != 3))[0][:5])
    x, fill = frame["x"], state.variables[0].fill
    assert_array_equal(found["x[t-1]"], np.float32([fill, x[0], x[1], fill, x[4]]))
    assert found["others missing[t-1]"].tolist() == [1, 0, 0, 1, 0]


def test_no_lag_crosses_a_night():
    frame, when = (
        visits(holes=0).with_columns(day=pl.int_range(90) // 5, beep=pl.int_range(90) % 5),
        ["day", "beep"],
    )
    state = fitted(frame, lags={"x": 2}, time=when)
    found = named(state, rows_of(state, frame, time=when)[0])
    assert found["others missing[t-1]"].tolist() == [1, 0, 0, 0, 0] * 6


def test_arrays_lists_and_frames_give_the_same_rows():
    frame = visits(holes=0)
    states, actions = (
        frame.select("x", "y").to_numpy().reshape(3, 30, 2),
        frame["dose"].to_numpy().reshape(3, 30),
    )
    plain = frozen({"state 1": 2, "action 1": 2}, states, actions)
    expected, state = plain.transform(states, actions), fitted(frame, lags={"x": 2, "dose": 2})
    assert_array_equal(plain.transform(states.tolist(), actions.tolist()), expected)
    assert_array_equal(rows_of(state, frame.reverse()), expected)
    assert_array_equal(rows_of(state, frame.to_pandas()), expected)


@pytest.mark.parametrize("adjustment", ADJUSTMENTS)
def test_row_t_uses_neither_its_action_nor_anything_later(adjustment):
    frame, other = (irregular(each) if adjustment == "spacing" else each for each in (visits(0), visits(1)))
    state = fitted(frame, adjustment)
    changed = pl.concat([frame[:12], other[12:]]).with_columns(
        dose=pl.concat([frame[:11], other[11:]])["dose"]
    )
    before, after = rows_of(state, frame)[0], rows_of(state, changed)[0]
    assert_array_equal(before[:12], after[:12])
    assert (before[12] != after[12]).any()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("adjustment", ADJUSTMENTS)
def test_first_rows_are_the_same_alone_or_among_others(adjustment, seed):
    random, frame = np.random.default_rng(seed), visits(seed)
    frame = (
        irregular(frame) if adjustment == "spacing" else frame.filter(~pl.int_range(90).is_in([9, 50, 51]))
    )
    state = fitted(frame, adjustment, carry="y")
    for patient, whole in enumerate(rows_of(state, frame)):
        # A frame's own times say whether they lie on a grid, and a few visits may seem to.
        for t in (20, 27) if adjustment == "spacing" else (1, 2, int(random.integers(3, 28))):
            (alone,) = rows_of(state, frame.filter(id=patient)[:t])
            assert alone.tobytes() == whole[:t].tobytes()


@pytest.mark.parametrize("kind", ["visits", "skipped step"])
def test_two_rows_of_a_frame_are_read_on_the_grid_of_the_training_frame(kind):
    frame = irregular(visits()) if kind == "visits" else visits().filter(pl.int_range(90) != 1)
    state = fitted(frame, *["spacing"] * (kind == "visits"))
    assert_array_equal(rows_of(state, frame[:2])[0], rows_of(state, frame)[0][:2])


def slow_twin(rows, constants):
    """Every adjustment's columns for one patient who has no gap, a step at a time."""
    seen, before, excess, squares, held, last = [], math.nan, 0, 0, 0, None
    for t, row in enumerate(rows):
        x = float(np.clip(row["x"], constants["low"], constants["high"]))
        seen += [] if math.isnan(x) else [x]
        level = (sum(seen) + 4 * constants["mean"]) / (len(seen) + 4)
        now = x - level
        if not math.isnan(now + before):
            excess, squares = excess + (now - constants["slope"] * before) * before, squares + before**2
        slope = excess / (squares + 12 * constants["variance"])
        held = held + 1 if last and last["stage"] == row["stage"] else 1
        found = {
            "level of x": level,
            "dynamics of x: slope": slope,
            "dynamics of x: effect": 0 if math.isnan(now) else slope * now,
            "duration of stage: log steps": math.log(held),
            "trend: log steps": math.log(t + 1),
            "spacing: log time": math.log((row["time"] - last["time"]) / timedelta(days=1)) if last else 0,
        }
        for name, turn in (("hour", row["time"].hour / 24), ("weekday", row["time"].isoweekday() / 7)):
            for n in (1, 2):
                found[f"{name}: sin {n}"] = math.sin(2 * math.pi * n * turn)
                found[f"{name}: cos {n}"] = math.cos(2 * math.pi * n * turn)
        yield found
        before, last = now, row


def test_each_adjustment_equals_its_slow_twin():
    hours = np.cumsum(np.random.default_rng(0).integers(1, 60, 90))
    frame = visits().with_columns(time=pl.Series([START + timedelta(hours=int(each)) for each in hours]))
    state = fitted(frame, *ADJUSTMENTS)
    found = named(state, rows_of(state, frame)[1])
    twin = pl.DataFrame(list(slow_twin(frame.filter(id=1).to_dicts(), state.variables[0].constants)))
    assert set(twin.columns) == set(state.columns) - set(fitted(frame).columns)
    for column in twin:
        assert_allclose(found[column.name], column, atol=1e-6, err_msg=column.name)


def test_the_definitions_spell_out_their_weights():
    level = fitted(visits(), "level").definitions["level_x_0"]
    assert level == "(total(bounded_x_0) + 4 * mean_x_0) / (count(bounded_x_0) + 4)"


@pytest.mark.parametrize("wards", [["east", "south", "west"], ["east", "south", "south"]])
def test_an_unseen_category_is_a_hole_even_where_its_few_rows_look_like_an_id(wards):
    state, new = fitted(visits()), visits(1, holes=0)[:3]
    with pytest.warns(OrderWarning, match="has not seen .*south.* in ward"):
        found = rows_of(state, new.with_columns(ward=pl.Series(wards)))
    assert_array_equal(found, rows_of(state, new.with_columns(ward=pl.Series(wards).replace("south", None))))
    assert named(state, found[0])["ward[t]"][:2].tolist() == [state.labels["ward"].index("east"), -1]


def test_a_carried_action_warns_and_enters_a_step_late():
    frame = visits().with_columns(dose=pl.when(pl.int_range(90) % 3 == 1).then("dose"))
    with pytest.warns(OrderWarning, match="carry names the action .*dose"):
        state = fitted(frame, carry="dose")
    found, dose = named(state, rows_of(state, frame)[0]), frame["dose"]
    assert_array_equal(found["dose[t]"][2:6], np.float32([dose[1]] * 3 + [dose[4]]))
    assert found["dose missing[t]"][:3].tolist() == [1, 1, 0]


@pytest.mark.parametrize(
    ("described", "message"),
    [
        ({"patients": "id"}, "no argument patients. It takes context, data, patient and time"),
        ({"shift": 1}, "differs in timing"),
        ({"time": None}, "needs the steps' times"),
    ],
)
def test_a_wrong_keyword_is_refused(described, message):
    with pytest.raises(InputError, match=message):
        rows_of(fitted(visits(), "hour"), visits(), **described)


def test_other_columns_are_refused():
    state, frame = fitted(visits()), visits()
    with pytest.raises(InputError, match=r"needs .*dose.*, which these data lack"):
        state.transform(ROLES[0], data=frame, **COLUMNS)
    with pytest.raises(InputError, match="x holds labels"):
        rows_of(state, frame.with_columns(x="ward"))
    states = np.random.default_rng(0).normal(size=(2, 9, 3))
    for width, message in ((1, "needs .*state 2"), (3, "same columns in the same order")):
        with pytest.raises(InputError, match=message):
            frozen({"state 1": 1}, states[..., :2]).transform(states[..., :width])
