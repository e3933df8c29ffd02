"""Passes during which a cohort's files change, and passes on a console that lacks a cohort's letters."""

import io
import os
import sys

import pytest
from flows_support import QUICK, mlflow_runs, truncate, write_cohort, write_patient


def replace_data(cohort):
    write_patient(cohort, 903, lag=1)


def replace_settings(cohort):
    (cohort / "mdp-order.toml").write_text(QUICK + "tau = 0.4")


def break_data(cohort):
    truncate(cohort / "903-ws-training.xml")


@pytest.mark.parametrize(
    "change",
    [replace_data, *(pytest.param(each, marks=pytest.mark.slow) for each in (replace_settings, break_data))],
)
def test_a_file_that_is_replaced_during_a_pass_and_then_restored_is_run(
    change, mdp_order, workspace, tmp_path, monkeypatch
):
    from orderlib.flows import refresh

    cohort = write_cohort(tmp_path / "drop/ward")
    once = ("schedule", cohort.parent, "--once", "--settle", 0)
    with monkeypatch.context() as first_pass:
        # "Running ward" is told after the pass has looked at the files, and before the run does.
        first_pass.setattr(refresh, "tell", lambda text: change(cohort))
        mdp_order(*once)
    write_cohort(cohort)
    assert "ward: updated" in mdp_order(*once).out
    assert "ward: unchanged" in mdp_order(*once).out
    assert [run.data.params["tau"] for run in mlflow_runs(workspace)][1:] == ["0.5"]


@pytest.mark.slow
def test_an_edit_of_the_reward_s_file_is_a_change(mdp_order, tmp_path):
    cohort, shared = write_cohort(tmp_path / "drop/ward"), tmp_path / "shared.toml"
    (cohort / "mdp-order.toml").unlink()
    shared.write_text(QUICK + 'decisions = true\nreward = "rewards.py:score"\n')
    rewards = tmp_path / "rewards.py"
    once = ("schedule", cohort.parent, "--once", "--settle", 0, "--config", shared)
    assert "ward: failed" in mdp_order(*once).out
    for limit in (120, 140):
        rewards.write_text(f"def score(state, action, after):\n    return after['glucose'] < {limit}\n")
        assert "ward: updated" in mdp_order(*once).out
        assert "ward: unchanged" in mdp_order(*once).out


@pytest.mark.slow
def test_shared_settings_with_a_name_and_pseudonyms_are_no_change(mdp_order, tmp_path):
    cohort, shared = write_cohort(tmp_path / "drop/ward"), tmp_path / "shared.toml"
    (cohort / "mdp-order.toml").unlink()
    shared.write_text(QUICK + 'name = "all"\npseudonyms = true\nexclude_patients = ["904"]')
    once = ("schedule", cohort.parent, "--once", "--settle", 0, "--config", shared)
    assert "ward: updated" in mdp_order(*once).out
    assert "ward: unchanged" in mdp_order(*once).out


def test_a_name_that_the_console_lacks_stops_no_pass(prefect_api, workspace, tmp_path, monkeypatch):
    """The flow is called as a scheduled pass and a work pool call it: without the command line."""
    from orderlib.flows.refresh import refresh_cohorts

    for name in ("Łódź", "Žilina"):
        (tmp_path / "drop" / name).mkdir(parents=True)
    console = io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
    monkeypatch.setattr(sys, "stdout", console)
    refresh_cohorts(tmp_path / "drop", settle=0)
    printed = console.buffer.getvalue().decode("cp1252")
    assert r"\u0141ód\u017a: waiting" in printed and "Žilina: waiting" in printed


@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow no such name")
@pytest.mark.slow
def test_a_name_that_is_not_utf8_gets_its_cure(mdp_order, tmp_path):
    cohort = write_cohort(tmp_path / "drop" / os.fsdecode(b"caf\xe9"))
    done = mdp_order("schedule", cohort.parent, "--once", "--settle", 0)
    assert done.code == 1 and "not valid UTF-8" in done.out and "Traceback" not in done.err
