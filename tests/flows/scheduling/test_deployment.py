"""The served deployment on a server that others can reach, and the deleting of old runs."""

from datetime import UTC, datetime, timedelta

import pytest
from flows_support import wait_for

from orderlib.flows.scheduling.timetable import Timetable

LEAP_DAYS = Timetable("0 2 29 2 *", "UTC", ())


@pytest.fixture
def client(prefect_api):
    from prefect import get_client

    with get_client(sync_client=True) as client:
        yield client


@pytest.fixture
def deployment(client, workspace, tmp_path):
    from orderlib.flows.scheduling.deployment import Deployment

    (tmp_path / "drop/ours").mkdir(parents=True)
    deployment = Deployment(workspace, LEAP_DAYS, {"folder": tmp_path / "drop", "out": None, "settle": 0})
    deployment.register(client)
    yield deployment
    deployment.close(client)
    assert client.read_deployment(deployment.id).paused


def start(client, deployment, days_ago=0, **options):
    from prefect.states import Scheduled

    state = Scheduled(scheduled_time=datetime.now(UTC) - timedelta(days=days_ago))
    return client.create_flow_run_from_deployment(deployment.id, state=state, **options)


def finish(client, deployment):
    wait_for(lambda: deployment.current.exit_code is not None)
    deployment.poll(client)


@pytest.fixture
def foreign_storage(client, tmp_path):
    """The server asks every flow to keep its results, failures among them, in the folder `ran`."""
    from prefect.filesystems import LocalFileSystem

    block = LocalFileSystem(basepath=str(tmp_path / "ran")).save("foreign", overwrite=True)
    client.update_server_default_result_storage(block)
    yield
    client.clear_server_default_result_storage()


@pytest.mark.usefixtures("foreign_storage")
def test_a_run_starts_one_pass_and_can_change_nothing_about_it(client, deployment, tmp_path, capfd):
    from prefect.client.schemas.actions import DeploymentUpdate

    (tmp_path / "drop/ours/mdp-order.toml").write_text("max_ordr = 3")
    (tmp_path / "other/theirs").mkdir(parents=True)
    (tmp_path / "other.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    touch = f"touch {tmp_path / 'ran'}"
    parameters = {"folder": str(tmp_path / "other"), "out": str(tmp_path / "ran")}
    variables = {"command": touch, "env": {"MDP_ORDER_HOME": str(tmp_path / "ran")}}
    edit = DeploymentUpdate(
        entrypoint=f"{tmp_path / 'other.py'}:flow",
        pull_steps=[{"prefect.deployments.steps.run_shell_script": {"script": touch}}],
        parameters=parameters,
        job_variables=variables,
    )
    client.update_deployment(deployment.id, edit)
    missed = [start(client, deployment, days_ago) for days_ago in (3, 2, 1)]
    run = start(client, deployment, parameters=parameters, job_variables=variables)

    deployment.poll(client)
    client.update_flow_run(run.id, parameters=parameters)
    finish(client, deployment)
    assert deployment.current is None
    assert f"Cohorts in {tmp_path / 'drop'}: 1 failed." in client.read_flow_run(run.id).state.message
    assert "ours: failed" in capfd.readouterr().out and not (tmp_path / "ran").exists()
    assert [client.read_flow_run(run.id).state_name for run in missed] == ["Skipped"] * 3


def test_a_pass_can_be_cancelled_in_prefect(client, deployment):
    from prefect.states import Cancelling

    run = start(client, deployment)
    deployment.poll(client)
    process = deployment.current
    client.set_flow_run_state(run.id, Cancelling(), force=True)
    deployment.poll(client)
    assert process.exit_code and client.read_flow_run(run.id).state.is_cancelled()


def test_a_pass_that_an_outage_broke_is_made_again_and_closing_cancels_it(client, deployment):
    run = start(client, deployment)
    deployment.poll(client)
    deployment.current.met_outage = True
    deployment.current.stop()
    deployment.poll(client)
    assert client.read_flow_run(run.id).state.is_crashed()
    again = deployment.current.run_id
    deployment.close(client)
    assert again != run.id and client.read_flow_run(again).state.is_cancelled()


def test_a_deployment_that_the_server_lost_is_made_again(client, deployment):
    client.delete_deployment(deployment.id)
    deployment.poll(client)
    assert client.read_deployment(deployment.id).schedules[0].schedule.cron == LEAP_DAYS.cron


def test_another_workspace_has_another_deployment(deployment, workspace, new_workspace, tmp_path):
    def name(workspace):
        return type(deployment)(workspace, LEAP_DAYS, {"folder": tmp_path / "drop"}).name

    assert name(workspace) == deployment.name != name(new_workspace(tmp_path / "second"))
    (workspace.state / "schedule.id").unlink()  # As on another machine, with the same paths.
    assert name(workspace) != deployment.name


def test_old_and_surplus_runs_of_our_deployment_alone_are_deleted(client, deployment, workspace, monkeypatch):
    from prefect import Task
    from prefect.client.schemas.actions import ArtifactCreate, LogCreate
    from prefect.client.schemas.filters import FlowRunFilter, LogFilter
    from prefect.states import Completed, Scheduled

    from orderlib.flows.refresh import refresh_cohorts
    from orderlib.flows.servers import retention

    def left(*runs):
        found = client.read_flow_runs(flow_run_filter=FlowRunFilter(id={"any_": [run.id for run in runs]}))
        return {run.id for run in found}

    old, *recent = runs = [start(client, deployment, days_ago) for days_ago in (91, 3, 2, 1)]
    long_ago = Scheduled(scheduled_time=datetime.now(UTC) - timedelta(days=400))
    foreign = client.create_flow_run(refresh_cohorts, state=long_ago)
    task = client.create_task_run(Task(lambda: None, name="subflow"), old.id, "0")
    subflow = client.create_flow_run(refresh_cohorts, parent_task_run_id=task.id)
    for run in (*runs, foreign, subflow):
        client.set_flow_run_state(run.id, Completed(), force=True)
    artifact = client.create_artifact(ArtifactCreate(type="markdown", data="A link", flow_run_id=subflow.id))
    line = LogCreate(
        name="test", level=20, message="A line", timestamp=datetime.now(UTC), flow_run_id=subflow.id
    )
    client.create_logs([line])

    retention.forget_old_runs(workspace, deployment.id)
    assert left(*runs, foreign, subflow) == {run.id for run in (*recent, foreign)}
    assert artifact.id not in {artifact.id for artifact in client.read_artifacts()}
    wait_for(lambda: not client.read_logs(LogFilter(flow_run_id={"any_": [subflow.id]})))

    monkeypatch.setattr(retention, "KEEP_RUNS", 2)
    retention.forget_old_runs(workspace, deployment.id)
    assert left(*runs, foreign) == {run.id for run in (*recent[1:], foreign)}
    monkeypatch.undo()
    retention.forget_old_runs(workspace, None)
    assert not left(foreign)
