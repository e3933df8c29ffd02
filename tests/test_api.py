import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest

import orderlib
from orderlib import InputError, OrderWarning, estimate_order
from orderlib.simulate import simulate

DATA = simulate("model1-p3", 4, 250)
S, A = DATA.states, DATA.actions
QUICK = {"max_order": 3, "reach": 1}


@pytest.fixture(scope="module")
def result():
    return estimate_order(S, A, **QUICK)


def same_numbers(one, other):
    """The tables agree but for the variables' names."""
    return one.gamma.drop(pl.selectors.string()).equals(other.gamma.drop(pl.selectors.string()))


def long_frame():
    hours = pd.date_range("2031-03-01", periods=250, freq="h")
    return pd.concat(
        pd.DataFrame(S[j], columns=[*"xyz"]).assign(dose=A[j] > 0, id=f"p{j}", at=hours) for j in range(4)
    )


def test_the_public_names_exist_and_load_no_orchestration():
    code = (
        "import sys, orderlib; [getattr(orderlib, name) for name in orderlib.__all__];"
        "print(sorted({'prefect', 'mlflow'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
    assert not hasattr(orderlib, "estimate_orders")


def test_a_result_prints_plots_and_tabulates_itself(result):
    assert result.order == 2 and len(result.pi) == len(result.omega) == 3
    assert "order is 2" in repr(result) and "Ω" in repr(result)
    frame = result.to_frame()
    assert frame.loc[frame.chosen, "k"].tolist() == [2] and frame.omega.tolist() == result.omega.tolist()
    assert any(np.array_equal(line.get_ydata(), result.omega) for line in result.plot().axes[0].lines)


def test_threads_change_no_number_and_a_seed_does():
    one, two = (estimate_order(S, A, splits=2, n_jobs=n_jobs, **QUICK) for n_jobs in (1, 2))
    assert one.gamma.equals(two.gamma)
    assert not one.gamma.equals(estimate_order(S, A, splits=2, seed=1, **QUICK).gamma)


@pytest.mark.parametrize(
    "arguments",
    [
        (list(S), list(A)),
        (S.tolist(), A[:, :, None]),
        (np.asfortranarray(S), A.astype(bool)),
        ([pl.DataFrame(s, [*"xyz"]) for s in S], [pl.Series("dose", a) for a in A]),
        ([pd.DataFrame(s, columns=[*"xyz"])[[*("xyz" if j < 2 else "zxy")]] for j, s in enumerate(S)], A),
    ],
)
def test_every_form_of_input_gives_the_same_numbers(result, arguments):
    assert same_numbers(estimate_order(*arguments, **QUICK), result)


def test_units_do_not_matter(result):
    assert estimate_order(S * [1e-6, 18, 1e6] + 100, 5 * A, **QUICK).pi == pytest.approx(result.pi, rel=0.05)


@pytest.mark.parametrize("convert", [lambda frame: frame, pl.from_pandas])
def test_a_long_frame_is_sorted_and_its_missing_hours_are_gaps(convert):
    frame = long_frame().drop(index=[40, 41]).sample(frac=1, random_state=0)
    found = estimate_order([*"xyz"], "dose", data=convert(frame), patient="id", time="at", **QUICK)
    holed = np.ma.masked_array(S, mask=False)
    holed[:, 40:42] = np.ma.masked
    assert found.steps == 992 and same_numbers(found, estimate_order(holed, A, **QUICK))


@pytest.mark.filterwarnings("ignore::orderlib.OrderWarning")
def test_dates_let_the_hour_be_found():
    rhythm = simulate("daily-rhythm", 6, 450)
    frames = [
        pd.DataFrame(states, columns=[*"xyz"]).assign(
            id=j, at=pd.Timestamp("2031-03-01") + pd.to_timedelta(hours.ravel()[0] + np.arange(450), "h")
        )
        for j, (states, hours) in enumerate(zip(rhythm.states, rhythm.context, strict=True))
    ]
    assert "hour" in estimate_order([*"xyz"], data=pd.concat(frames), patient="id", time="at", **QUICK).given


def test_words_and_declared_codes_give_the_same_numbers():
    codes = np.digitize(S[:, :, 2], [-0.5, 0.5])
    states = S.astype(object)
    states[:, :, 2] = np.array(["low", "mid", "high"])[codes]
    coded = np.dstack([S[:, :, :2], np.array([7, 3, 5])[codes]])
    worded = estimate_order(states, np.where(A > 0, "treat", "wait"), **QUICK)
    assert same_numbers(worded, estimate_order(coded, A, categories=[2, "action 1"], **QUICK))


def test_a_constant_variable_is_dropped_with_a_warning(result):
    with pytest.warns(OrderWarning, match="state 4 never varies"):
        assert estimate_order(np.dstack([S, np.ones((4, 250))]), A, **QUICK).gamma.equals(result.gamma)


def test_long_memory_gives_no_order_and_a_warning():
    with pytest.warns(OrderWarning, match="outlasts K = 1"):
        assert estimate_order(S, A, max_order=1).order is None


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((S[:, :12], A[:, :12]), {"method": "plugin"}, "Too few steps for max_order K = 6 and reach Q = 5"),
        ((S[:, :4], A[:, :4]), {}, "Too few steps to test even order 1"),
        ((S, A[:, :-1]), {}, r"actions\[0\] has 249 steps and states\[0\] has 250"),
        ((S, A[:3]), {}, "actions holds 3 series and states holds 4"),
        (([S[0], S[1, :, :2]],), {}, r"states\[1\] has 2 columns"),
        ((S[0],), {}, r"Pass \[states\] for one series"),
        ((np.where(S > 4, np.inf, S),), {}, "is infinite in row"),
        ((S * np.nan, A), {}, "no value at all for state 1"),
        ((S,), {"categories": 3}, "positions of state columns from 0 to 2"),
        ((S,), {"carry": "lab"}, "carry names 'lab', which is not a variable"),
        ((S,), {"carry": [0, 1, 2]}, "carry names every state"),
        ((S * 0,), {}, "No state variable varies"),
        (([],), {}, "states must be an array"),
        ((long_frame(),), {}, "column at, is not numeric"),
        ((long_frame().drop(columns="at"),), {}, "column id, is not numeric, and looks like an id"),
        ((S,), {"tau": 1.5}, "tau = 1.5 is not allowed"),
        ((S,), {"method": "exact"}, "'debiased' or 'plugin'"),
        ((S,), {"taus": 1}, "taus is not a setting"),
        ((S,), {"n_jobs": 0}, "n_jobs = 0"),
        ((S,), {"patient": "id"}, "Pass the frame as data="),
        ((["x", "w"],), {"data": long_frame()}, "no column 'w'"),
        (("x",), {"data": long_frame(), "time": "at"}, "repeats a time"),
    ],
)
def test_bad_input_says_what_to_mend(arguments, options, message):
    with pytest.raises(InputError, match=message):
        estimate_order(*arguments, **options)
