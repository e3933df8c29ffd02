"""The same numbers on threads, on a local cluster and on an existing one that loses a worker."""

import asyncio
import os
import stat
from pathlib import Path

import dask
import httpx
import psutil
import pytest
from distributed import Client, LocalCluster, Security
from distributed.comm import connect
from flows_support import QUICK, numbers, write_cohort

from orderlib.flows.execution.parallel import task_runner
from orderlib.tasks.runtime.failures import Failure
from orderlib.tasks.workspace.cache import Cache
from orderlib.tasks.workspace.digests import require_same_code

LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
}
#: The default method asks for its fits round by round, and the plugin for all at once.
SETTINGS = {
    "debiased": QUICK,
    "plugin": 'method = "plugin"\nmax_order = 2\nreach = 0\ndirections = 2\nsplits = 12\n',
}


@pytest.fixture(params=SETTINGS)
def cohort(request, mdp_order, tmp_path):
    """A cohort whose numbers on threads are in `threads`."""
    cohort = write_cohort(tmp_path / "cohort", settings=SETTINGS[request.param])
    assert mdp_order("run", cohort, "--out", tmp_path / "threads").code == 0
    return cohort


def test_the_panel_is_sent_once_and_outlasts_its_worker(mdp_order, cohort, tmp_path, monkeypatch):
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        pids = client.run(os.getpid)
        killed = []
        put = Cache.put

        def kill_after_first_fit(cache, key, value):
            holders = [worker for worker, keys in client.has_what().items() if "loads-" in str(keys)]
            if holders and not killed:
                killed.append(pids[holders[0]])
                psutil.Process(killed[0]).kill()
            put(cache, key, value)

        monkeypatch.setattr(Cache, "put", kill_after_first_fit)
        done = mdp_order(
            "run", cohort, "--force", "--out", tmp_path / "dask", "--dask", cluster.scheduler_address
        )
        tasks = {transition.key for transition in cluster.scheduler.transition_log}
    assert done.code == 0, done.err
    assert {"read", "resample", "fit"} <= {key.partition("-")[0] for key in tasks}
    assert killed and done.err.count("Fitting") == 1
    # The panel, its patients on whom the state is chosen, and the recorded steps on which that is scored.
    assert len([key for key in tasks if key.startswith("loads-")]) == 3 < len(tasks) - 3
    assert numbers(tmp_path / "dask") == numbers(tmp_path / "threads")


@pytest.mark.slow
def test_a_local_cluster_gives_the_numbers_of_threads(mdp_order, cohort, tmp_path, monkeypatch):
    monkeypatch.setattr("orderlib.estimate.search._WORTH_SHARING", 0)  # Both searches send jobs at once.
    done = mdp_order("run", cohort, "--force", "--out", tmp_path / "dask", "--dask", "local")
    assert done.code == 0, done.err
    assert numbers(tmp_path / "dask") == numbers(tmp_path / "threads")


def listening(*processes):
    return {
        connection.laddr
        for process in processes
        for connection in process.net_connections("tcp")
        if connection.status == psutil.CONN_LISTEN
    }


def test_a_local_cluster_wants_its_own_keys_and_serves_no_page(workspace, monkeypatch):
    async def greet(address, security):
        comm = await connect(address, timeout=0.5, **security.get_connection_args("client"))
        await comm.close()

    monkeypatch.setattr("orderlib.flows.execution.parallel.cores", lambda: 1)
    before = listening(psutil.Process())
    settings = ("temporary-directory", "distributed.scheduler.http.routes", "distributed.worker.http.routes")
    with dask.config.set({name: dask.config.get(name) for name in settings}), task_runner("local") as runner:
        client = runner.client
        client.wait_for_workers(1)
        ((worker, pid),) = client.run(os.getpid).items()
        encrypted = [client.scheduler.address, worker, client.cluster.workers[0].address]
        for address in encrypted:
            assert address.startswith("tls://127.0.0.1:")
            with pytest.raises(OSError):
                asyncio.run(greet(address.replace("tls", "tcp"), Security()))
            with pytest.raises(OSError):
                asyncio.run(greet(address, Security.temporary()))
        for host, port in listening(psutil.Process(), psutil.Process(pid)) - before:
            assert host == "127.0.0.1"
            if f"tls://{host}:{port}" not in encrypted:
                for page in ("", "health", "metrics", "status", "json/identity.json", "info/main/logs.html"):
                    assert httpx.get(f"http://{host}:{port}/{page}").status_code == 404
        (scratch,) = client.run(lambda dask_worker: dask_worker.local_directory).values()
    assert Path(scratch).is_relative_to(workspace.state)
    assert os.name == "nt" or stat.S_IMODE(workspace.state.stat().st_mode) == 0o700


def test_a_worker_with_other_code_is_refused():
    with pytest.raises(Failure, match="same versions on every worker"):
        require_same_code("one", "another")
