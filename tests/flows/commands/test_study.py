import polars as pl
from flows_support import mlflow_client, mlflow_runs

STUDY = ("study", "--models", "lag3", "--sizes", "6x450", "--methods", "debiased", "bic", "--replications", 2)


def test_a_study_is_logged_and_a_second_one_reuses_its_batches(mdp_order, workspace, tmp_path):
    first = mdp_order(*STUDY, "--out", tmp_path / "out")
    assert first.code == 0 and "| lag3  | 6 × 450 | debiased | 3  | 2    | 1.000" in first.out
    assert pl.read_csv(tmp_path / "out" / "summary.csv")["method"].to_list() == ["debiased", "bic"]

    again = mdp_order(*STUDY)
    assert "0 done, 2 reused" in again.err

    client = mlflow_client(workspace)
    runs = mlflow_runs(workspace, "mdp-order studies")
    assert [run.info.status for run in runs] == ["FINISHED"] * 2
    run = runs[0].info.run_id
    assert runs[0].data.metrics["right/debiased/lag3/6x450"] == 1
    omega = {point.step: point.value for point in client.get_metric_history(run, "omega/debiased/lag3/6x450")}
    assert omega[3] < 0.5 < omega[4]
    assert {"summary.csv", "mean_omega.png"} <= {file.path for file in client.list_artifacts(run)}


def test_an_unknown_model_is_refused(mdp_order):
    refused = mdp_order("study", "--models", "lag4")
    assert refused.code == 2 and "no model 'lag4'" in refused.err
