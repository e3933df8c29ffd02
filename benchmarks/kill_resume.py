"""Kill `mdp-order run` at random moments, run it again, and check what is left.

    python benchmarks/kill_resume.py [--kills 20] [--seed 0]

Every fifth kill meets the first run in a new workspace, at any moment from its start, so also while the
databases are created. The others meet a used workspace, at any moment after the Prefect server is up.
Kills go in turn to the command alone and to all of its processes at once, as a power cut does.
"""

import argparse
import os
import random
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from orderlib.cohort.demo import write_demo

COMMAND = str(Path(sys.executable).with_name("mdp-order"))
SETTINGS = "max_order = 4\nreach = 2\n"
PATIENTS = 4
OPEN_IN_PREFECT = """
    SELECT count(*) FROM (SELECT state_type FROM flow_run UNION ALL SELECT state_type FROM task_run)
    WHERE state_type IN ('PENDING', 'RUNNING', 'CANCELLING')
"""


@dataclass(frozen=True)
class Bench:
    """A cohort, a workspace and an output folder."""

    folder: Path

    @property
    def workspace(self) -> Path:
        return self.folder / "workspace"

    def reset(self, new_workspace: bool) -> None:
        """Leave all the work to be done again."""
        for folder in (self.folder / "out", self.workspace if new_workspace else self.workspace / "cache"):
            shutil.rmtree(folder, ignore_errors=True)

    def start(self, wait_for_server: bool) -> psutil.Popen:
        servers = ("PREFECT_API_URL", "MLFLOW_TRACKING_URI")
        environment = {name: value for name, value in os.environ.items() if name not in servers}
        earlier = self._commands()
        process = psutil.Popen(
            [COMMAND, "run", "cohort", "--out", "out"],
            cwd=self.folder,
            env=environment | {"MDP_ORDER_HOME": str(self.workspace)},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        while wait_for_server and self._commands() <= earlier and process.poll() is None:
            time.sleep(0.05)
        return process

    def outputs(self) -> dict[str, bytes]:
        return contents(self.folder / "out")

    def cache_entries(self) -> set[tuple[str, int]]:
        """An entry that is computed again gets another inode."""
        return {(file.name, file.stat().st_ino) for file in self.workspace.glob("cache/[!.]*")}

    def query(self, database: str, sql: str) -> list[tuple]:
        with closing(sqlite3.connect(self.workspace / database)) as connection:
            return connection.execute(sql).fetchall()

    def _commands(self) -> set[Path]:
        return set(self.workspace.glob("state/commands/*"))


def contents(folder: Path) -> dict[str, bytes]:
    return {file.name: file.read_bytes() for file in folder.glob("[!.]*")}


def undisturbed(bench: Bench, new_workspace: bool) -> float:
    """The seconds of a run in which a kill may fall."""
    bench.reset(new_workspace)
    process = bench.start(wait_for_server=not new_workspace)
    started = time.monotonic()
    if process.wait():
        sys.exit("An undisturbed run failed.")
    return time.monotonic() - started


def kill_after(process: psutil.Popen, seconds: float, everything: bool) -> list[psutil.Process] | None:
    """Kill the command and return its children, or None if it ended first."""
    with suppress(psutil.TimeoutExpired):
        process.wait(seconds)
        return None
    children = process.children(recursive=True)
    for victim in (process, *(children if everything else ())):
        with suppress(psutil.NoSuchProcess):
            victim.kill()
    return children if process.wait() else None


def is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def resume(bench: Bench, expected: dict[str, bytes], children: list[psutil.Process]) -> list[str]:
    """Run the command again at once, and list what is wrong afterwards."""
    left, kept = bench.outputs(), bench.cache_entries()
    code = bench.start(wait_for_server=False).wait()
    runs = bench.query("mlflow.db", "SELECT run_uuid, status FROM runs")
    finished = [
        bench.workspace / "artifacts" / run / "artifacts" for run, status in runs if status == "FINISHED"
    ]
    checks = {
        "half-written output": left.items() <= expected.items(),
        "resumed run failed": code == 0,
        "other results": bench.outputs() == expected,
        "finished work done again": kept <= bench.cache_entries(),
        "artifacts lost": bool(finished) and all(contents(folder) == expected for folder in finished),
        "run open in MLflow": {status for _, status in runs} <= {"FINISHED", "KILLED"},
        "run open in Prefect": bench.query("prefect/prefect.db", OPEN_IN_PREFECT) == [(0,)],
        "run left in the outbox": not list(bench.workspace.glob("outbox/*/entry.json")),
        "process left": not any(map(is_alive, children)),
    }
    return [fault for fault, passed in checks.items() if not passed]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    dice = random.Random(args.seed)
    failed = 0
    with tempfile.TemporaryDirectory() as temporary:
        bench = Bench(Path(temporary))
        write_demo(bench.folder / "cohort")
        files = sorted((bench.folder / "cohort").rglob("*.xml"))
        patients = sorted({file.name.partition("-")[0] for file in files})[:PATIENTS]
        for file in files:
            if file.name.partition("-")[0] not in patients:
                file.unlink()
        (bench.folder / "cohort/mdp-order.toml").write_text(SETTINGS)
        seconds = {new: undisturbed(bench, new) for new in (True, False)}
        expected, entries = bench.outputs(), len(bench.cache_entries())

        for kill in range(1, args.kills + 1):
            new, children = kill % 5 == 0, None
            while children is None:
                bench.reset(new)
                moment = dice.uniform(0, seconds[new])
                children = kill_after(bench.start(wait_for_server=not new), moment, everything=kill % 2 == 0)
            state = f"{len(bench.cache_entries()):>2} of {entries} cached, {len(bench.outputs())} files out"
            faults = resume(bench, expected, children)
            failed += bool(faults)
            where = "new" if new else "used"
            print(f"{kill:>2}  {where:<4} {moment:5.1f} s  {state}: {', '.join(faults) or 'ok'}", flush=True)
    print(f"{args.kills - failed} of {args.kills} kills: identical results, nothing lost, no run left open")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
