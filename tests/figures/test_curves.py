"""The figures show the result's numbers, from any thread."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from report_runs import run_model

from orderlib.figures.curves import HIGHEST_OMEGA, curves_figure, inline_svg
from orderlib.figures.numbers import LeftOut


def lines(axes):
    return {line.get_label(): line for line in axes.lines}


def test_a_result_plots_omega_with_tau_and_the_order():
    result, _ = run_model("model1-p3")
    figure = result.decide(tau=0.4).plot()
    drawn = lines(figure.axes[0])
    assert drawn["Ω(k)"].get_ydata() == pytest.approx(result.omega)
    assert list(drawn["threshold τ = 0.4"].get_ydata()) == [0.4, 0.4]
    assert drawn["estimated order, 2"].get_xydata().tolist() == [[2, result.omega[1]]]
    assert drawn["each of 2 splits"].get_ydata() == pytest.approx(result.split_omega[0])
    assert figure.canvas.manager is None  # pyplot does not know of it
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_result_plots_prints_and_tabulates_the_same_shares():
    result, _ = run_model("model1-p3")
    drawn, table = lines(result.plot().axes[2]), result.to_frame()
    for j, name in enumerate(result.shares.states):
        assert (
            list(drawn[name].get_ydata()) == list(table[f"left_out[{name}]"]) == list(result.left_out[:, j])
        )
    assert list(drawn["tolerance, 2%"].get_ydata()) == [0.02, 0.02]
    assert list(table.left_out) == pytest.approx(result.left_out.max(axis=1), abs=0.0005)
    assert list(table.k[table.sufficient]) == [2]
    verdict, _, _evidence, _, _, first, second, *_ = repr(result).splitlines()
    assert verdict == result.verdict and second.endswith("<- use, order")
    assert f"{table.left_out[0]:.0%}" in first and table.variable[0] in first


@pytest.mark.filterwarnings("error")
def test_wide_data_shows_the_variables_that_decide_under_names_that_stay_text():
    names = ["a", "b", "c", "血糖", "_x", r"$\frac$", "unmeasured"]
    share = np.zeros((4, 7))
    share[0], share[1, 4], share[2, 5] = [0.1, 0.2, 0.3, 0.4, 0, 0, np.nan], 0.03, 0.01
    share[:, 6] = np.nan
    left_out = LeftOut(names, np.array([share] * 3), 0.02, 3)
    figure = curves_figure(replace(run_model("model1-p3")[1].curves(), left_out=left_out))
    labels = [text.get_text() for text in figure.axes[2].get_legend().get_texts()]
    assert labels[:4] == [r"\$\frac\$", " _x", "state 4", "c"]
    assert figure.axes[2].get_title("left") == "Use 3 steps (worst 4 of 6)"
    assert figure._repr_png_()


def test_no_memory_and_faint_memory_look_different():
    _, record = run_model("model1-p3")
    curves = replace(
        record.curves(),
        order=2,
        pi=(0.09, 0.001, 0, 0),
        strength=(0.1, 0.002, 0.0005, -0.001),
        noise=(0.01, 0.001, 0.001, 0.001),
    )
    drawn = lines(curves_figure(curves).axes[1])
    assert {label: list(line.get_xdata()) for label, line in drawn.items()} == {
        "memory": [1],
        "small but detectable": [2],
        "none detectable: Π = 0": [3, 4],
    }
    assert len({line.get_markerfacecolor() for line in drawn.values()}) == 3


def test_a_peak_is_cut_off_with_its_value_and_no_order_is_marked():
    _, record = run_model("model1-p3")
    axes = curves_figure(replace(record.curves(), order=None, omega=(0.001, 250, 1, 1))).axes[0]
    assert axes.get_ylim()[1] == HIGHEST_OMEGA
    assert [text.get_text() for text in axes.texts] == ["↑ 250"]
    assert "not reached" in axes.get_title("left")
    assert not [label for label in lines(axes) if "order" in label]


@pytest.mark.parametrize("simulated", [True, False])
def test_simulated_data_is_called_so(simulated):
    _, record = run_model("noise")
    figure = curves_figure(record.curves(), simulated=simulated)
    assert ("simulated" in figure.axes[1].get_title("right")) == simulated


def test_threads_draw_the_same_figure():
    result, _ = run_model("model1-p3")
    with ThreadPoolExecutor(3) as pool:
        assert len(set(pool.map(lambda _: inline_svg(result.plot(), "a"), range(3)))) == 1
