import json
import shutil

from flows_support import free_port, mlflow_client, mlflow_runs
from tracking_support import cohort_log, leave

from orderlib.tasks.tracking import overview
from orderlib.tasks.tracking.history import ESTIMATOR_TAG
from orderlib.tasks.tracking.outbox import deliver_backlog
from orderlib.tasks.tracking.runlog import Dataset, RunLog, curve, markdown_text
from orderlib.tasks.tracking.store import Store
from orderlib.tasks.workspace.folder import Workspace


def test_a_delivery_that_is_repeated_adds_nothing(workspace, tmp_path):
    log = RunLog(
        name="run",
        metrics=curve("omega", [0.1, None, 1.0]),
        dataset=Dataset(name="data", digest="f" * 64, path="/data"),
        children=[RunLog(name="child")],
    )
    parcel = leave(workspace, log)
    shutil.copytree(parcel.folder, tmp_path / "copy")
    deliver_backlog(workspace)
    shutil.copytree(tmp_path / "copy", parcel.folder)
    deliver_backlog(workspace)

    runs = {run.info.run_name: run for run in mlflow_runs(workspace)}
    assert (len(mlflow_runs(workspace)), list(workspace.outbox.iterdir())) == (2, [])
    assert runs["child"].data.tags["mlflow.parentRunId"] == runs["run"].info.run_id
    assert len(runs["run"].inputs.dataset_inputs) == 1
    history = mlflow_client(workspace).get_metric_history(runs["run"].info.run_id, "omega")
    assert [(point.step, point.value) for point in history] == [(1, 0.1), (3, 1.0)]


def test_a_change_in_the_steps_to_use_is_pointed_out(workspace):
    warnings = [
        leave(workspace, cohort_log(**tags)).deliver().warnings
        for tags in ({}, {"sufficient_order": "2"}, {"sufficient_order": "3"})
    ]
    assert warnings[:2] == [(), ()] and "went from 2 to 3" in warnings[2][0]
    assert mlflow_runs(workspace)[-1].data.tags["sufficient_order_changed"] == "2 to 3"


def test_an_earlier_overview_is_renewed_unless_a_user_has_changed_it(workspace):
    leave(workspace, RunLog(name="run")).deliver()
    client, (run,) = mlflow_client(workspace), mlflow_runs(workspace)
    earlier = {"selectedColumns": ["metrics.`k_hat`"]}
    for state, renewed in ((earlier, True), (earlier | {"orderByKey": "metrics.`k_hat`"}, False)):
        view = json.dumps({"name": "Overview", "state": json.dumps(state)})
        client.set_experiment_tag(run.info.experiment_id, overview.TAG, view)
        leave(workspace, RunLog(name="run")).deliver()
        saved = client.get_experiment(run.info.experiment_id).tags[overview.TAG]
        assert ("sufficient_order" in saved and "left_out" in saved) == renewed


def test_a_run_that_is_open_in_one_store_waits_for_that_store(workspace, monkeypatch):
    parcel = leave(workspace, RunLog(name="run"), "RUNNING")
    parcel.deliver()
    with monkeypatch.context() as elsewhere:
        elsewhere.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{free_port()}")
        assert deliver_backlog(workspace).waiting == 0
    assert [run.info.status for run in mlflow_runs(workspace)] == ["RUNNING"]
    deliver_backlog(workspace)
    assert [(run.info.run_name, run.info.status) for run in mlflow_runs(workspace)] == [
        ("killed: run", "KILLED")
    ]


def test_a_refused_or_damaged_run_holds_up_no_other(workspace):
    leave(workspace, RunLog(name="refused", metrics=curve("no (such) name", [1])))
    damaged = leave(workspace, RunLog(name="damaged"))
    damaged.entry_file.write_text("{")
    leave(workspace, RunLog(name="good"))
    backlog = deliver_backlog(workspace)
    assert backlog.waiting == 1
    assert [run.info.run_name for run in mlflow_runs(workspace) if run.info.status == "FINISHED"] == ["good"]
    assert (damaged.files / "result.json").exists()
    assert any("damaged" in message for message in backlog.messages)


def test_history_names_each_kind_of_change(workspace):
    steps = [
        (cohort_log(), ("a", "b"), None),
        (cohort_log("another"), ("a", "b"), None),
        (cohort_log(), ("a", "b"), "nothing"),
        (cohort_log(data_digest="x"), ("b", "c"), "patients added: c; patients removed: a"),
        (cohort_log(tau="0.4"), ("b", "c"), "data; tau 0.5 to 0.4"),
        (cohort_log(tau="0.4", version="1.1"), ("b", "c"), "version 1.0 to 1.1"),
    ]
    for log, patients, _ in steps:
        assert leave(workspace, log, patients=patients).deliver().warnings == ()
    leave(workspace, cohort_log(order="5"), "FAILED").deliver()
    last = cohort_log(tau="0.4", version="1.1", order="not reached", **{ESTIMATOR_TAG: "new"})
    (warning,) = leave(workspace, last, patients=("b", "c")).deliver().warnings

    runs = mlflow_runs(workspace)
    assert [run.data.tags.get("changes") for run in runs[:6]] == [changes for *_, changes in steps]
    assert runs[2].data.tags["previous_run"] == runs[0].info.run_id
    assert runs[-1].data.tags["previous_run"] == runs[-3].info.run_id
    assert runs[-1].data.tags["order_changed"] == "2 to not reached"
    assert "from 2 to not reached" in warning and "estimator code" in warning


def test_a_change_of_step_is_told_in_time_and_both_orders_are_named(workspace):
    leave(workspace, cohort_log(order="2", sufficient_order="3", history="3 hours")).deliver()
    halved = cohort_log(order="3", sufficient_order="4", history="120 minutes")
    (warning,) = leave(workspace, halved).deliver().warnings
    assert warning.index("3 hours to 2 hours") < warning.index("3 to 4") < warning.index("2 to 3")
    tags = mlflow_runs(workspace)[-1].data.tags
    assert tags["answer_changed"] == "3 hours to 2 hours; steps 3 to 4; order 2 to 3"


def test_a_second_stay_is_no_new_patient(workspace):
    for stays in (["a"], ["a/1", "a/2"]):
        parcel = leave(workspace, cohort_log(data_digest=str(stays)))
        patients = [{"id": stay, "person": "a", "included": True} for stay in stays]
        (parcel.files / "result.json").write_text(json.dumps({"cohort": {"patients": patients}}))
        parcel.deliver()
    assert mlflow_runs(workspace)[-1].data.tags["changes"] == "stays added for: a"


def test_an_experiment_that_was_deleted_takes_new_runs_and_brings_back_none(workspace):
    client = mlflow_client(workspace)
    for name in ("deleted alone", "deleted with the rest"):
        leave(workspace, RunLog(name=name)).deliver()
    under_way = leave(workspace, RunLog(name="under way"), "RUNNING")
    under_way.deliver()
    earlier = [run.info for run in mlflow_runs(workspace)]
    client.delete_run(earlier[0].run_id)
    client.delete_experiment(earlier[0].experiment_id)

    assert Store(workspace).experiment_id("mdp-order") == earlier[0].experiment_id  # As `ui` asks.
    assert client.get_experiment_by_name("mdp-order").lifecycle_stage == "deleted"
    leave(workspace, RunLog(name="new")).deliver()
    assert "Dropped an earlier run" in deliver_backlog(workspace).messages[0]
    assert [run.info.run_name for run in mlflow_runs(workspace)] == ["new"]
    assert {client.get_run(run.run_id).info.lifecycle_stage for run in earlier} == {"deleted"}
    assert client.get_experiment(earlier[0].experiment_id).lifecycle_stage == "deleted"
    assert not under_way.folder.exists()


def test_a_run_that_was_deleted_while_under_way_is_not_logged_again(workspace):
    parcel = leave(workspace, RunLog(name="run"), "RUNNING")
    mlflow_client(workspace).delete_run(parcel.deliver().links.run_id)
    parcel.update(RunLog(name="result"), "FINISHED")
    assert "was deleted" in parcel.deliver().warnings[0]
    assert (mlflow_runs(workspace), parcel.folder.exists()) == ([], False)


def test_a_run_whose_files_are_refused_is_closed_and_later_made_whole(workspace):
    parcel = leave(workspace, RunLog(name="run"), "RUNNING")
    obstacle = workspace.artifacts / parcel.deliver().links.run_id
    obstacle.touch()
    parcel.update(RunLog(name="run"), "FINISHED")
    for expected in (("no files: run", "FAILED", 1), ("run", "FINISHED", 0)):
        waiting = deliver_backlog(workspace).waiting
        (run,) = mlflow_runs(workspace)
        assert (run.info.run_name, run.info.status, waiting) == expected
        if obstacle.is_file():
            obstacle.unlink()


def test_a_workspace_that_was_moved_keeps_its_artifacts(workspace, tmp_path):
    leave(workspace, RunLog(name="before")).deliver()
    moved = Workspace(workspace.root.rename(tmp_path / "moved"))
    leave(moved, RunLog(name="after")).deliver()
    listed = [mlflow_client(moved).list_artifacts(run.info.run_id) for run in mlflow_runs(moved)]
    assert [[file.path for file in files] for files in listed] == [["result.json"]] * 2
    assert not workspace.root.exists()


def test_names_stay_text_in_markdown():
    assert markdown_text("![a](b)\n# <i>") == "!&#91;a&#93;(b) &#35; &#60;i&#62;"
