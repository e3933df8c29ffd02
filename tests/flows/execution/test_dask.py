"""The same numbers on threads, on a local cluster and on an existing one that loses a worker."""

import os
import signal

import pytest
from distributed import Client, LocalCluster
from flows_support import QUICK, numbers, write_cohort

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
                os.kill(killed[0], signal.SIGKILL)
            put(cache, key, value)

        monkeypatch.setattr(Cache, "put", kill_after_first_fit)
        done = mdp_order(
            "run", cohort, "--force", "--out", tmp_path / "dask", "--dask", cluster.scheduler_address
        )
        tasks = {transition.key for transition in cluster.scheduler.transition_log}
    assert done.code == 0, done.err
    assert killed and done.err.count("Fitting") == 1
    assert len([key for key in tasks if key.startswith("loads-")]) == 1 < len(tasks) - 1
    assert numbers(tmp_path / "dask") == numbers(tmp_path / "threads")


@pytest.mark.slow
def test_a_local_cluster_gives_the_numbers_of_threads(mdp_order, cohort, tmp_path):
    done = mdp_order("run", cohort, "--force", "--out", tmp_path / "dask", "--dask", "local")
    assert done.code == 0, done.err
    assert numbers(tmp_path / "dask") == numbers(tmp_path / "threads")


def test_a_worker_with_other_code_is_refused():
    with pytest.raises(Failure, match="same versions on every worker"):
        require_same_code("one", "another")
