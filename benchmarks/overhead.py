"""A warm `run` against the release's, and `run --no-servers` against a warm `run`.

    python benchmarks/overhead.py [--repeats 3]

Each figure is a whole process on the demo's cohort, with everything cached and `--out` given. Needs a clone.
"""

import argparse
import compileall
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from orderlib.cohort.demo import write_demo

ROOT = Path(__file__).parents[1]
RELEASE = "6db5f94"
PACKAGES = ("orderlib", "flows", "tasks")
MAIN = "import sys; from orderlib.flows.cli import main; sys.exit(main())"


@dataclass(frozen=True)
class Case:
    """`code` holds an `orderlib` package, and the workspace beside it."""

    name: str
    code: Path
    options: tuple[str, ...] = ()


def install(source: Path, folder: Path) -> Path:
    """Lay a checkout out as its wheel would be, with bytecode, so that both versions start alike."""
    for package in PACKAGES:
        shutil.copytree(source / package, folder / "orderlib" / package.removeprefix("orderlib"))
    compileall.compile_dir(folder, quiet=1)
    return folder


def checkout(commit: str, folder: Path) -> Path:
    folder.mkdir()
    archive = subprocess.check_output(["git", "archive", commit, *PACKAGES], cwd=ROOT)
    subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
    return folder


def measure(case: Case, cohort: Path) -> tuple[float, float]:
    """CPU and wall seconds of a run and all that it starts."""
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("PREFECT_", "MLFLOW_", "MDP_ORDER_"))
    }
    command = [sys.executable, "-c", MAIN, "run", str(cohort), "--out", "out", *case.options]
    environment["PYTHONPATH"] = str(case.code)
    cpu, wall = children_cpu(), time.perf_counter()
    done = subprocess.run(command, cwd=case.code, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{case.name} failed:\n{done.stderr}")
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
        cohort, current = folder / "cohort", install(ROOT, folder / "current")
        write_demo(cohort)
        cases = [
            Case(f"`run`, release {RELEASE}", install(checkout(RELEASE, folder / "git"), folder / "release")),
            Case("`run`", current),
            Case("`run --no-servers`", current, ("--no-servers",)),
            Case("`run --no-servers --force`", current, ("--no-servers", "--force")),
        ]
        for case in cases[:2]:  # These create the databases and fill the caches.
            measure(case, cohort)
        # In turns, so that a change in the machine's load meets every case alike.
        rounds = [[measure(case, cohort) for case in cases] for _ in range(repeats)]

    cpu = [statistics.median(times[0] for times in case) for case in zip(*rounds, strict=True)]
    wall = [statistics.median(times[1] for times in case) for case in zip(*rounds, strict=True)]
    print(f"Median of {repeats}\n\n| Process | CPU s | Wall s |\n| --- | ---: | ---: |")
    for case, cpu_seconds, wall_seconds in zip(cases, cpu, wall, strict=True):
        print(f"| {case.name} | {cpu_seconds:.1f} | {wall_seconds:.1f} |")
    release, warm, alone, forced = wall
    print(f"\nA warm `run` takes {warm / release:.2f} of the release's wall time.")
    print(f"`--no-servers` takes {alone / warm:.2f} of that, and {forced / warm:.2f} with `--force`.")


if __name__ == "__main__":
    main()
