"""state.json holds all that a state needs, and nobody's rows."""

import json

import pytest
from numpy.testing import assert_array_equal
from state_support import COLUMNS, frozen, visits

from orderlib import InputError, State

FRAME = {"data": visits(steps=200), **COLUMNS}
ROLES = (["x", "ward"], "dose")


@pytest.fixture(scope="module")
def state():
    return frozen(
        {"x": 2, "ward": 1, "dose": 2}, *ROLES, summaries=[("dynamics", "x"), ("hour", None)], **FRAME
    )


def test_a_loaded_state_gives_the_same_rows(state, tmp_path):
    state.save(tmp_path / "state.json")
    loaded = State.load(tmp_path)
    assert loaded == state == State.load(str(tmp_path / "state.json")) and loaded.columns == state.columns
    assert_array_equal(loaded.transform(*ROLES, **FRAME), state.transform(*ROLES, **FRAME))


def test_the_file_holds_no_reading_or_date(state):
    numbers = []
    json.loads(state.as_json(), parse_float=lambda text: numbers.append(float(text)))
    assert 0 < len(numbers) < 10 and not set(numbers) & {*FRAME["data"]["x"], *FRAME["data"]["dose"]}
    assert b"2031-" not in state.as_json()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "not valid JSON"),
        (lambda _: b"\xff\x00\xfe", "not valid JSON"),
        (lambda _: b"[]", "damaged, or is not a state"),
        (lambda text: text.replace(b'"lag": 2', b'"lag": -2'), r"variables\.0\.lag"),
        (lambda text: text.replace(b'"slope"', b'"slop"'), "lacks its variable or its constants"),
        (lambda text: text.replace(b'"fill": -1.0', b'"fill": NaN'), r"variables\.1\.fill"),
        (lambda text: text.replace(b'"format_version": 1', b'"format_version": 2'), "format 2.*Upgrade"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(state, tmp_path, damage, message):
    (tmp_path / "state.json").write_bytes(damage(state.as_json()))
    with pytest.raises(InputError, match=rf"state\.json.*{message}"):
        State.load(tmp_path)


def test_a_folder_without_a_state_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"state\.json cannot be read"):
        State.load(tmp_path)
