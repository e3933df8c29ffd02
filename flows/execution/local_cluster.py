"""The cluster of `--dask local`, which no other account on the machine can use or look into."""

import os
from dataclasses import dataclass
from pathlib import Path

from dask import config
from distributed import LocalCluster, Worker, WorkerPlugin

from orderlib.tasks.runtime.environment import LOOPBACK
from orderlib.tasks.workspace.folder import Workspace

#: Dask has glibc hand freed memory back at once, and the fits then lose a third of their time to page faults.
WORKER_MALLOC = {"MALLOC_TRIM_THRESHOLD_": 256 << 20, "MALLOC_MMAP_THRESHOLD_": 32 << 20}


@dataclass
class _WorkIn(WorkerPlugin):
    """Leaves the user's folder before a task imports Prefect, which would read its settings from there."""

    folder: Path

    def setup(self, worker: Worker) -> None:
        os.chdir(self.folder)


def private_cluster(n_workers: int = 1) -> LocalCluster:
    """A cluster that speaks TLS with keys made for it alone, and keeps its files in the workspace."""
    scratch = Workspace.open().state / "dask"
    scratch.mkdir(mode=0o700, exist_ok=True)
    config.set({f"distributed.nanny.pre-spawn-environ.{name}": size for name, size in WORKER_MALLOC.items()})
    config.set(
        {
            "temporary-directory": str(scratch),
            # Dask always opens its HTTP ports, and TLS does not cover them. So they get nothing to serve.
            "distributed.scheduler.http.routes": [],
            "distributed.worker.http.routes": [],
        }
    )
    no_dashboard = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    return LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        memory_limit=0,  # Otherwise workers spill patient data to disk.
        host=LOOPBACK,
        security=True,
        dashboard_address=None,
        scheduler_kwargs=no_dashboard,
        plugins=(_WorkIn(scratch),),
        silence_logs="CRITICAL",
    )
