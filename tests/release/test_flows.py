"""A program that calls the flows of release 178aa0d, or deploys them, and reads what they return."""

import inspect
import json

import polars as pl
import pytest
from prefect.flows import load_flow_from_entrypoint

from orderlib import OrderResult
from orderlib.flows.estimate import estimate_cohort
from orderlib.flows.simulation import simulation_study
from orderlib.flows.steps import compare_steps

REQUIRED = inspect.Parameter.empty
OPTIONS = {"config": None, "flags": None, "out": None, "force": False}
PASS_OPTIONS = {"config": None, "out": None, "dask": None, "settle": 20, "force": False}
STEP_COLUMNS = (
    "step step_hours usable_steps order order_hours exact sufficient_order sufficient_hours left_out "
    "left_out_low left_out_high left_out_state given refusal"
)


@pytest.fixture
def release():
    return "178aa0d"


@pytest.mark.parametrize(
    ("entry_point", "name", "parameters"),
    [
        ("estimate.estimate_cohort", "estimate-cohort", {"path": REQUIRED, **OPTIONS}),
        ("steps.compare_steps", "compare-steps", {"path": REQUIRED, "steps": REQUIRED, **OPTIONS}),
        ("refresh.refresh_cohorts", "refresh-cohorts", {"folder": REQUIRED, **PASS_OPTIONS}),
        ("simulation.simulation_study", "simulation-study", {"design": REQUIRED, "out": None}),
    ],
)
def test_a_flow_keeps_its_name_and_its_parameters(entry_point, name, parameters):
    flow = load_flow_from_entrypoint(f"orderlib.flows.{entry_point}")
    found = [(each.name, each.default) for each in inspect.signature(flow.fn).parameters.values()]
    assert flow.name == name
    assert found[: len(parameters)] == list(parameters.items())
    assert all(default is not REQUIRED for _, default in found[len(parameters) :])


def test_the_estimate_returns_its_result_and_its_run(home, logged, stored, tmp_path):
    ward, out = stored / "ward", tmp_path / "out"
    flags = {"splits": 1, "max_order": 2, "compare": True, "name": "East wing"}
    found = estimate_cohort(path=ward, config=ward / "mdp-order.toml", flags=flags, out=out, force=True)
    saved = json.loads((out / "result.json").read_bytes())

    assert found.name == saved["name"] == "East wing"
    assert isinstance(found.result, OrderResult) and found.result.order == saved["order"] == 2
    assert found.result.verdict == saved["verdict"] and len(found.result.split_orders) == 1
    assert isinstance(found.warnings, tuple) and list(found.warnings) == saved["warnings"]
    assert (found.cohort.step, found.cohort.simulated) == ("1h", False)
    assert [each.id for each in found.cohort.patients] == ["p1", "p2", "p3", "p4", "p5"]
    assert "glucose" in [each.name for each in found.cohort.variables]
    assert (found.dataset.name, found.dataset.path) == ("East wing", str(ward))
    assert found.dataset.digest == saved["data_digest"]
    rivals = {rival.name: rival for rival in found.rivals}
    assert {"plugin", "bic"} <= rivals.keys() and "debiased" not in rivals
    bic = rivals["bic"]
    assert (bic.statistic, bic.order, bic.refusal, len(bic.values)) == ("BIC", 2, None, 2)

    (run,) = logged(home / "mlflow.db").runs
    links = found.logged.links
    assert links.run_id == run.info.run_id and run.data.tags["cohort"] == "East wing"
    assert links.run_id in links.page and links.run_id in links.report and links.local
    assert found.logged.warnings == ()


def test_a_comparison_of_steps_returns_its_trials_and_logs_each(home, logged, stored, tmp_path):
    out = tmp_path / "out"
    found = compare_steps(path=stored / "ward", steps=["1h", "30d"], flags={"splits": 1}, out=out)
    hourly, refused = found.trials
    assert found.name == found.dataset.name == "ward"
    assert (hourly.settings.step, hourly.fault, type(hourly.warnings)) == ("1h", None, tuple)
    cohort, result = hourly.found
    assert (cohort.step, result.order, hourly.row.order, hourly.row.sufficient_hours) == ("1h", 2, 2, 2)
    assert refused.found is None and isinstance(refused.fault, ValueError) and refused.row.refusal

    table = pl.read_csv(out / "steps.csv")
    for column in STEP_COLUMNS.split():
        assert table[column][0] == pytest.approx(getattr(hourly.row, column)), column
    assert table["step"].to_list() == ["1h", "30d"] and table["refusal"][1]

    store = logged(home / "mlflow.db")
    (run,) = store.runs
    assert found.logged.links.run_id == run.info.run_id
    assert {"steps.csv", "steps.png"} <= {file.path for file in store.client.list_artifacts(run.info.run_id)}
    for key in ("usable_steps", "order", "order_hours", "sufficient_order", "sufficient_hours", "left_out"):
        (point,) = store.client.get_metric_history(run.info.run_id, f"by_step/{key}")
        assert (point.step, point.value) == (60, pytest.approx(getattr(hourly.row, key)))
    children = {child.data.params["step"]: child.data for child in store.children}
    assert children["1h"].metrics["k_hat"] == 2 and {"omega", "left_out"} <= children["1h"].metrics.keys()
    assert children["30d"].tags["reason"] and "k_hat" not in children["30d"].metrics


def test_the_study_returns_its_summary_and_its_run(home, logged, tmp_path):
    design = {"preset": "quick", "seed": 1001, "models": ["lag1"], "sizes": ["4x200"], "methods": ["bic"]}
    summary, receipt = simulation_study(design=design | {"replications": 1}, out=tmp_path / "out")
    assert isinstance(summary, pl.DataFrame)
    assert summary.select("model", "method").rows() == [("lag1", "bic")]
    (run,) = logged(home / "mlflow.db", "mdp-order studies").runs
    assert receipt.links.run_id == run.info.run_id
