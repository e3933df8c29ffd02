"""What Prefect and MLflow add to a warm run, against a one-task flow that logs one metric.

    python benchmarks/overhead.py [--repeats 3]

Each figure is a whole process with its embedded Prefect server, on a workspace that exists already.
"""

import argparse
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from orderlib.cohort.demo import write_demo
from orderlib.tasks.runtime.environment import NO_TELEMETRY

COMMAND = str(Path(sys.executable).with_name("mdp-order"))
TARGET = 1.5

ONE_TASK_FLOW = """
import mlflow
from prefect import flow, task

@task
def log():
    mlflow.set_tracking_uri("sqlite:///one-task.db")
    with mlflow.start_run():
        mlflow.log_metric("one", 1)

flow(lambda: log(), name="one-task")()
"""

LIBRARY_ALONE = """
from pathlib import Path
from orderlib.cohort.pipeline import load_cohort
from orderlib.estimate.search import estimate
from orderlib.flows.execution.parallel import cores
from orderlib.report.outputs import write_outputs
from orderlib.report.record import build_record
from orderlib.settings import Settings

settings = Settings()
cohort = load_cohort(Path("cohort"), settings)
panel = cohort.panel(settings)
result = estimate(panel, settings, threads=cores())
record = build_record(
    result, name="demo", cohort=cohort.summary, settings=settings, data_digest="", panel=panel
)
write_outputs(record, result.gamma, Path("out"))
"""

CASES = {
    "One-task flow": [sys.executable, "-c", ONE_TASK_FLOW],
    "`run`, all fits cached": [COMMAND, "run", "cohort"],
    "`run --force`": [COMMAND, "run", "cohort", "--force"],
    "The same work in the library alone": [sys.executable, "-c", LIBRARY_ALONE],
}


def measure(command: list[str], folder: Path) -> tuple[float, float]:
    """CPU and wall seconds of a command and all that it starts."""
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(("PREFECT_", "MLFLOW_"))
    }
    environment |= NO_TELEMETRY | {
        "MDP_ORDER_HOME": str(folder / "workspace"),
        "PREFECT_HOME": str(folder / "prefect"),
        "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "300",
    }
    cpu, wall = children_cpu(), time.perf_counter()
    subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
    return children_cpu() - cpu, time.perf_counter() - wall


def children_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        write_demo(folder / "cohort")
        for command in list(CASES.values())[:2]:  # These create the databases and fill the cache.
            measure(command, folder)
        # In turns, so that a change in the machine's load meets every case alike.
        rounds = [[measure(command, folder) for command in CASES.values()] for _ in range(repeats)]

    cpu = [statistics.median(times[0] for times in case) for case in zip(*rounds, strict=True)]
    wall = [statistics.median(times[1] for times in case) for case in zip(*rounds, strict=True)]
    print("| Process | CPU s | Wall s |\n| --- | ---: | ---: |")
    for name, cpu_seconds, wall_seconds in zip(CASES, cpu, wall, strict=True):
        print(f"| {name} | {cpu_seconds:.1f} | {wall_seconds:.1f} |")
    print(f"\nIn one-task flows (target: at most {TARGET}), median of {repeats}:")
    for clock, (one_task, cached, forced, library) in (("CPU", cpu), ("Wall", wall)):
        added = (forced - library) / one_task
        print(f"{clock}: Prefect and MLflow add {added:.2f}; a whole cached run is {cached / one_task:.2f}")


if __name__ == "__main__":
    main()
