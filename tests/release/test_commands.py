"""A script written against the releases' commands, their names in MLflow and their work pool entry point."""

import json
import re
import shutil
import tomllib
from importlib.metadata import version

import numpy as np
import pytest

RUN = (
    "--out --config --seed --method --max-order --splits --compare --dask --force --pseudonyms --steps "
    "--no-servers"
)
FLAGS = {
    "demo": RUN,
    "run": RUN,
    "check": "--config --hourly --pseudonyms --all",
    "ui": "--port --prefect",
    "schedule": "--cron --once --out --config --settle --dask --force",
    "cache": "--clear",
    "study": "--preset --models --sizes --methods --replications --seed --out --dask",
    "export": "--order --out --config --reward --result --terminal --terminal-reward --holes",
}
OUTPUTS = {"result.json", "gamma.parquet", "omega.png", "report.html"}
QUICK = ("--max-order", 3, "--splits", 1)


def names(folder):
    return {file.name for file in folder.iterdir()}


def artifacts(store, run):
    return {file.path for file in store.client.list_artifacts(run.info.run_id)}


def assert_has_form(found, released, place="result"):
    """Every key that the release wrote is still there, with a value of its kind."""
    if found is None or released is None:
        return
    if isinstance(released, dict):
        assert released.keys() <= found.keys(), place
        for key, value in released.items():
            assert_has_form(found[key], value, f"{place}.{key}")
    elif isinstance(released, list):
        assert isinstance(found, list), place
        if found and released:
            assert_has_form(found[0], released[0], f"{place}[0]")
    else:
        assert isinstance(found, int | float if isinstance(released, float) else type(released)), place


@pytest.mark.parametrize("name", FLAGS)
def test_a_command_keeps_its_flags(command, name):
    assert set(FLAGS[name].split()) <= set(re.findall(r"--[\w-]+", command(name, "--help").out))


@pytest.mark.parametrize("release", ["178aa0d"])
def test_bad_input_exits_with_2_and_names_the_cause(command, stored, monkeypatch):
    monkeypatch.chdir(stored)
    (stored / "typo.toml").write_text("max_ordr = 3\n")
    assert "data_raw" in command("run", code=2).err
    assert "max_ordr" in command("run", "ward", "--config", "typo.toml", code=2).err
    assert "max_ordr" in command("check", "ward", "--config", "typo.toml", code=2).err
    for preset in ("quick", "accuracy", "rivals"):
        assert "no-such" in command("study", "--preset", preset, "--models", "no-such", code=2).err


@pytest.mark.parametrize("release", ["178aa0d"])
def test_export_takes_a_reward_from_a_file_or_a_module(command, same_step, stored, monkeypatch):
    monkeypatch.chdir(stored)
    monkeypatch.syspath_prepend(stored)
    (stored / "own_rewards.py").write_text("def dose(state, action, next_state): return action['bolus']\n")
    (stored / "ward/mdp-order.toml").rename("elsewhere.toml")
    for reward in ("own_rewards.py:dose", "own_rewards:dose"):
        options = ("--config", "elsewhere.toml", "--reward", reward, *same_step)
        command("export", "ward", "--order", 1, "--out", "t.npz", *options)
        with np.load("t.npz") as saved:
            moves = saved["timeouts"] == 0
            assert moves.any() and np.array_equal(saved["rewards"][moves], saved["actions"][moves])


def test_the_demo_runs_in_a_named_store_and_experiment(command, home, logged, tmp_path, monkeypatch):
    team = shutil.copy(home / "mlflow.db", tmp_path / "team.db")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{team}")
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "trial")
    monkeypatch.setenv("MDP_ORDER_CACHE_MB", "777")
    command("demo", *QUICK, "--seed", 3, "--method", "debiased", "--force", "--out", tmp_path / "out")
    (run,) = logged(team, "trial").runs
    assert (run.data.metrics["k_hat"], run.data.metrics["patients"]) == (2, 12)
    assert run.data.tags["data"] == "simulated"
    assert {"max_order": "3", "splits": "1", "seed": "3", "tau": "0.5"}.items() <= run.data.params.items()
    assert json.loads((tmp_path / "out/result.json").read_bytes())["cohort"]["simulated"] is True
    assert {"mlflow.db", "artifacts", "prefect", "cache", "outbox", "state", "logs", "demo"} <= names(home)

    assert "777" in command("cache").out
    before = sum(file.stat().st_size for file in home.glob("cache/**/*") if file.is_file())
    command("cache", "--clear")
    assert sum(file.stat().st_size for file in home.glob("cache/**/*") if file.is_file()) < before / 10


def test_runs_write_their_files_and_their_names_in_mlflow(command, home, logged, stored, tmp_path):
    ward, out = stored / "ward", tmp_path / "out"
    command("run", ward, "--max-order", 1)
    command("run", ward, "--config", ward / "mdp-order.toml", "--compare", "--out", out)

    assert names(out) >= OUTPUTS
    result = json.loads((out / "result.json").read_bytes())
    assert (result["format_version"], result["order"], result["name"]) == (1, 2, "ward")
    released = json.loads((stored / "compared/result.json").read_bytes())
    # The manual does not say all that a link or a forecast holds, nor which packages are listed.
    undocumented = {"diagnostics": {"links": [], "forecasts": []}, "versions": {"mdp-order": ""}}
    assert_has_form(result, released | undocumented)
    assert {"states", "actions", "context"} <= result["diagnostics"].keys()
    assert all("baseline" in forecast for forecast in result["diagnostics"]["forecasts"])
    for key in ("left_out", "spread_left_out"):
        for end in ("", "_low", "_high"):
            assert np.shape(result[key + end]) == (3, len(result["states"]))
    rivals = {rival["name"] for rival in released["rivals"]}
    assert rivals <= {rival["name"] for rival in result["rivals"]}

    store = logged(home / "mlflow.db")
    short, run = store.runs
    assert (short.data.tags["order"], short.data.tags["sufficient_order"]) == ("not reached", "none")
    assert not {"k_hat", "sufficient_order"} & short.data.metrics.keys()
    assert "ward" in run.info.run_name and run.info.status == "FINISHED"
    assert artifacts(store, run) >= OUTPUTS

    metrics, tags = run.data.metrics, run.data.tags
    assert (metrics["k_hat"], metrics["patients"], metrics["steps"]) == (2, 4, result["counts"]["steps"])
    assert 0 < metrics["agreement"] <= 1 and metrics["warnings"] == len(result["warnings"])
    for curve in ("omega", "pi", "noise", "left_out", "left_out_low", "left_out_high"):
        assert {point.step for point in store.client.get_metric_history(run.info.run_id, curve)} == {1, 2, 3}
    assert (tags["cohort"], tags["order"], tags["version"]) == ("ward", "2", version("mdp-order"))
    assert (tags["previous_run"], tags["order_changed"]) == (short.info.run_id, "not reached to 2")
    assert metrics["sufficient_order"] == result["sufficient_order"] == 2
    assert metrics["searched_lag"] == result["searched_lag"]
    assert metrics["ridge_factor"] == pytest.approx(result["evidence"]["ridge_factor"])
    assert (tags["sufficient_order"], tags["sufficient_order_changed"]) == ("2", "none to 2")
    assert (tags["history"], tags["exact"]) == ("2 hours", str(result["exact"]).lower())
    assert tags["given"] == (", ".join(result["given"]) or "nothing")
    assert released["settings"].keys() <= run.data.params.keys()
    assert "max_order" in tags["changes"] and tags["data"] and tags["mlflow.note.content"]
    assert tags["data_digest"].startswith(run.inputs.dataset_inputs[0].dataset.digest)
    assert {*tomllib.loads((ward / "mdp-order.toml").read_text()), "patient_from"} <= run.data.params.keys()

    children = {child.data.params["method"]: child.data for child in store.children}
    assert rivals - {"debiased"} <= children.keys()
    assert {child.tags["mlflow.parentRunId"] for child in children.values()} == {run.info.run_id}
    for name, curve in {"plugin": "omega", "sequential-0.05": "p_value", "bic": "bic"}.items():
        assert curve in children[name].metrics
    assert children["bic"].metrics["k_hat"] == 2

    from prefect import get_client

    with get_client(sync_client=True) as prefect:
        flow_run = prefect.read_flow_run(tags["prefect_run"].rpartition("/")[2])
        assert prefect.read_flow(flow_run.flow_id).name == "estimate-cohort"


def test_a_study_writes_its_files_and_its_names_in_mlflow(command, home, logged, tmp_path):
    design = ("--models", "lag3", "--sizes", "6x450", "--methods", "debiased", "bic", "--replications", 1)
    command("study", "--preset", "quick", *design, "--seed", 1001, "--out", tmp_path / "out")
    files = {"summary.md", "summary.csv", "mean_omega.png", "replications.parquet"}
    store = logged(home / "mlflow.db", "mdp-order studies")
    (run,) = store.runs
    assert names(tmp_path / "out") >= files and artifacts(store, run) >= files
    assert run.data.metrics["right/debiased/lag3/6x450"] == 1
    for what in ("right_low", "right_high", "mean", "mse", "omega"):
        assert f"{what}/debiased/lag3/6x450" in run.data.metrics


@pytest.mark.parametrize("release", ["178aa0d"])
def test_a_pass_runs_from_the_work_pool_entry_point_and_from_schedule(
    command, home, logged, stored, tmp_path
):
    from prefect.flows import load_flow_from_entrypoint

    from orderlib.flows.refresh import refresh_cohorts

    flow = load_flow_from_entrypoint("orderlib.flows.refresh.refresh_cohorts")
    assert flow.name == refresh_cohorts.name == "refresh-cohorts"

    folder, out, config = tmp_path / "cohorts", tmp_path / "out", tmp_path / "shared.toml"
    (shutil.copytree(stored / "ward", folder / "ward") / "mdp-order.toml").rename(config)
    # A deployment's parameters arrive as JSON.
    flow(folder=str(folder), config=str(config), out=str(out), dask=None, settle=0, force=False)
    assert names(out / "ward") >= OUTPUTS

    (folder / "copying").mkdir()
    once = ("schedule", folder, "--once", "--settle", 0, "--config", config, "--out", out)
    printed = command(*once).out
    assert "ward: unchanged" in printed and "copying: waiting" in printed
    (folder / "copying/mdp-order.toml").write_text("max_ordr = 3\n")
    printed = command(*once, "--force", code=2).out
    assert "ward: updated" in printed and "copying: failed" in printed

    first, failed, forced = logged(home / "mlflow.db").runs
    assert first.data.metrics["k_hat"] == forced.data.metrics["k_hat"] == 2
    assert (failed.data.tags["cohort"], failed.info.status) == ("copying", "FAILED")
    assert "max_ordr" in failed.data.tags["reason"]


@pytest.mark.slow
@pytest.mark.parametrize("release", ["178aa0d"])
def test_dask_gives_the_same_result(command, home, stored, tmp_path):
    command("run", stored / "ward", "--out", tmp_path / "threads")
    command("run", stored / "ward", "--out", tmp_path / "dask", "--dask", "local", "--force")
    threads, dask = (
        json.loads((tmp_path / name / "result.json").read_bytes()) for name in ("threads", "dask")
    )
    assert (dask["order"], dask["pi"]) == (2, threads["pi"])


@pytest.mark.parametrize("release", ["178aa0d"])
def test_a_run_without_servers_writes_its_files_and_logs_nothing(command, stored, tmp_path, monkeypatch):
    monkeypatch.setenv("MDP_ORDER_HOME", str(tmp_path / "home"))
    command("run", stored / "ward", "--no-servers", "--out", tmp_path / "out")
    assert names(tmp_path / "out") >= OUTPUTS and "mlflow.db" not in names(tmp_path / "home")
    assert json.loads((tmp_path / "out/result.json").read_bytes())["order"] == 2
    command("run", stored / "ward", "--no-servers", "--steps", "1h", "2h", "--out", tmp_path / "steps")
    assert names(tmp_path / "steps") >= {"steps.csv", "steps.png"}
    printed = command("check", stored / "ward", "--all").out
    assert all(f"p{number}" in printed for number in range(1, 6))
