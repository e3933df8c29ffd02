"""Small invented cohorts, and ways to look at what a command left in MLflow and Prefect."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import psutil

POSIX = os.name == "posix"
COMMAND = str(Path(sys.executable).with_name("mdp-order" if POSIX else "mdp-order.exe"))
QUICK = "max_order = 3\nreach = 1\nsplits = 2\n"
OUTPUTS = ["gamma.parquet", "omega.png", "report.html", "result.json", "state.json"]


def write_patient(folder, patient, lag=2, hours=300):
    """An Ohio file in which glucose remembers the hour `lag` steps back."""
    random = np.random.default_rng([patient, lag])
    level = random.normal(size=hours)
    for hour in range(lag, hours):
        level[hour] += 0.8 * level[hour - lag]
    times = [f"{datetime(2031, 3, 1) + timedelta(hours=hour):%d-%m-%Y %H:%M:%S}" for hour in range(hours)]
    glucose = [f'<event ts="{t}" value="{150 + 15 * x:.0f}"/>' for t, x in zip(times, level, strict=True)]
    meals = [f'<event ts="{t}" type="Lunch" carbs="40"/>' for t in times if random.random() < 0.3]
    boluses = [
        f'<event ts_begin="{t}" ts_end="{t}" type="normal" dose="3"/>' for t in times if random.random() < 0.3
    ]
    sections = {"glucose_level": glucose, "meal": meals, "bolus": boluses}
    body = "".join(f"<{name}>\n" + "\n".join(events) + f"\n</{name}>\n" for name, events in sections.items())
    file = folder / f"{patient}-ws-training.xml"
    file.write_text(f'<patient id="{patient}" weight="99" insulin_type="Humalog">\n{body}</patient>\n')
    return file


def write_cohort(folder, lag=2, settings=QUICK, hours=300):
    folder.mkdir(parents=True, exist_ok=True)
    for patient in range(901, 905):
        write_patient(folder, patient, lag, hours)
    (folder / "mdp-order.toml").write_text(settings)
    return folder


def truncate(file):
    file.write_bytes(file.read_bytes()[:3000])


def numbers(out):
    """All that a run computed, from its `--out` folder."""
    import polars as pl

    result = json.loads((out / "result.json").read_text())
    return result["order"], result["pi"], result["omega"], pl.read_parquet(out / "gamma.parquet").rows()


def mlflow_client(workspace):
    from orderlib.tasks.tracking.store import Store

    return Store(workspace).client


def mlflow_runs(workspace, experiment="mdp-order"):
    """The runs in the store that the environment names, oldest first."""
    client = mlflow_client(workspace)
    found = client.get_experiment_by_name(experiment)
    return client.search_runs([found.experiment_id], order_by=["start_time ASC"]) if found else []


def prefect_run(mlflow_run):
    """The flow run that an MLflow run links to, and its task runs."""
    from prefect import get_client
    from prefect.client.schemas.filters import FlowRunFilter

    run_id = mlflow_run.data.tags["prefect_run"].rpartition("/")[2]
    with get_client(sync_client=True) as client:
        tasks = client.read_task_runs(flow_run_filter=FlowRunFilter(id={"any_": [run_id]}))
        return client.read_flow_run(run_id), tasks


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_for(condition, seconds=240):
    """The first true value of `condition()`. The limit is generous, and only a failing test meets it."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.1)
    return value


def living(processes):
    found = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


@contextmanager
def started(*arguments, log, own_server=False):
    """The installed command in a process group of its own, with its output in the file `log`."""
    environment = dict(os.environ)
    if own_server:
        environment.pop("PREFECT_API_URL", None)
    with log.open("w") as output:
        process = psutil.Popen(
            [COMMAND, *map(str, arguments)],
            stdout=output,
            stderr=subprocess.STDOUT,
            env=environment,
            start_new_session=True,
            # A shell hands its background jobs an ignored SIGINT.
            preexec_fn=(lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)) if POSIX else None,
        )
    try:
        yield process
    finally:
        if process.poll() is None:
            for each in [*process.children(recursive=True), process]:
                with suppress(psutil.NoSuchProcess):
                    each.kill()
            process.wait()
