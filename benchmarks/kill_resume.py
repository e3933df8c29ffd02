"""Kill mdp-order at random moments, start it again, and check what is left.

    python benchmarks/kill_resume.py [--kills 100] [--seed 0] [--log FILE]

Of every 100 kills,
    48 meet `run` in a used workspace, at any moment after the Prefect server is up (used);
    12 meet the first `run` in a new workspace, at any moment from its start (new);
    20 meet `run` while it upgrades an older database that holds runs (mlflow 12, prefect 8);
    20 meet a scheduled pass (once 16, cron 4).
Half go to the command alone, and half to all of its processes at once.

With --log, each kill adds a line to FILE, and the same command goes on where it was stopped. Copies with
different seeds can share a file: two with --kills 50 make 100. The summary is of the whole file.
"""

import argparse
import json
import os
import random
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import asdict, dataclass
from pathlib import Path

import psutil

from orderlib.cohort.demo import write_demo
from orderlib.tasks.workspace.folder import sqlite_url

COMMAND = str(Path(sys.executable).with_name("mdp-order"))
SETTINGS = "max_order = 3\nreach = 1\nsplits = 2\n"
PATIENTS = 4
FIVE = ["used", "mlflow", "once", "used", "new"]
TURNS = [*FIVE * 3, "used", "prefect", "once", "used", "used", "used", "prefect", "cron", "used", "used"]
DATABASES = {"mlflow": "mlflow.db", "prefect": "prefect/prefect.db"}
PASSES = ("once", "cron")
LONGEST_SECONDS = 600
#: A kill may fall this long after its stretch, where the notes on finished work are written.
AFTERMATH_SECONDS = 0.1

#: Thirty migrations before the schema of MLflow 3.18.
OLDER_MLFLOW = "bf29a5ff90ea"
RUN_TABLES = ("experiments", "experiment_tags", "runs", "tags", "params", "metrics", "latest_metrics")
DOWNGRADE_PREFECT = """
import anyio
from prefect.server.database.alembic_commands import alembic_downgrade
anyio.run(anyio.to_thread.run_sync, alembic_downgrade, "-10")
"""
OPEN_IN_PREFECT = """
    SELECT count(*) FROM (SELECT state_type FROM flow_run UNION ALL SELECT state_type FROM task_run)
    WHERE state_type IN ('PENDING', 'RUNNING', 'CANCELLING')
"""
#: Rows that must outlast every later kill.
RECORDS = {
    "mlflow": [
        f"SELECT run_uuid, {columns} FROM {tables} WHERE status = 'FINISHED'"
        for columns, tables in (
            ("name, end_time, artifact_uri", "runs"),
            *(
                ("key, value", f"runs JOIN {table} USING (run_uuid)")
                for table in ("metrics", "params", "tags")
            ),
        )
    ],
    "prefect": [f"SELECT id FROM {run} WHERE state_type = 'COMPLETED'" for run in ("flow_run", "task_run")],
}


@dataclass(frozen=True)
class Kill:
    """A line of the log. `landed` says that the migration, or the pass's run, was under way."""

    seed: int
    number: int
    kind: str
    seconds: float
    everything: bool
    landed: bool
    cached: int
    faults: list[str]


@dataclass(frozen=True)
class Bench:
    """A cohort, a workspace and an output folder."""

    folder: Path

    @property
    def workspace(self) -> Path:
        return self.folder / "workspace"

    @property
    def environment(self) -> dict[str, str]:
        foreign = ("PREFECT_", "MLFLOW_", "MDP_ORDER_", "PYTHONDONTWRITEBYTECODE")
        kept = {name: value for name, value in os.environ.items() if not name.startswith(foreign)}
        return kept | {"MDP_ORDER_HOME": str(self.workspace)}

    def reset(self, kind: str) -> None:
        """Leave the work to be done again. Before a migration the fits stay, as they come after it."""
        gone = self.workspace if kind == "new" or kind in DATABASES else self.workspace / "cache"
        for folder in (self.folder / "out", self.workspace / "state/cohorts", gone):
            shutil.rmtree(folder, ignore_errors=True)
        if kind in DATABASES:
            shutil.copytree(self._older(kind), self.workspace)

    def _older(self, kind: str) -> Path:
        """The workspace of the first run, as an earlier version of one library would have left it."""
        older = self.folder / f"older-{kind}"
        if not older.exists():
            first = self.folder / "first"
            database = shutil.copytree(first, older) / DATABASES[kind]
            (older / f"state/{database.name}.version").write_text("3.0.0")
            if kind == "mlflow":
                database.unlink()
                write_older_store(database, runs_from=first / database.name)
            else:
                url = sqlite_url(database, "sqlite+aiosqlite")
                place = {"PREFECT_HOME": str(database.parent), "PREFECT_SERVER_DATABASE_CONNECTION_URL": url}
                command = [sys.executable, "-P", "-c", DOWNGRADE_PREFECT]
                subprocess.run(command, env=self.environment | place, cwd=self.folder, check=True)
        return older

    def start(self, kind: str) -> psutil.Popen:
        schedule = ["schedule", "cohorts", "--out", "out", "--settle", "0"]
        arguments = {"once": [*schedule, "--once"], "cron": [*schedule, "--cron", "* * * * *"]}
        with (self.folder / "output.log").open("w") as output:
            return psutil.Popen(
                [COMMAND, *arguments.get(kind, ["run", "cohorts/ward", "--out", "out/ward"])],
                cwd=self.folder,
                env=self.environment,
                stdout=output,
                stderr=output,
            )

    def signs(self, kind: str) -> set[Path]:
        """What the workspace holds during the stretch in which this kind of kill falls."""
        patterns = {"new": "state", "used": "state/commands/*"} | dict.fromkeys(PASSES, "outbox/*/entry.json")
        return set(self.workspace.glob(patterns.get(kind, f"state/{kind}.db.copy-*")))

    def outputs(self) -> dict[str, bytes]:
        return contents(self.folder / "out/ward")

    def cache_entries(self) -> set[tuple[str, int]]:
        """An entry that is computed again gets another inode."""
        return {(file.name, file.stat().st_ino) for file in self.workspace.glob("cache/[!.]*")}

    def query(self, database: str, sql: str) -> list[tuple]:
        if not (self.workspace / DATABASES[database]).exists():
            return []
        with closing(sqlite3.connect(self.workspace / DATABASES[database])) as connection:
            return connection.execute(sql).fetchall()

    def records(self) -> set[tuple]:
        return {row for name, queries in RECORDS.items() for sql in queries for row in self.query(name, sql)}

    def processes(self) -> list[psutil.Process]:
        """The living processes that a command started in this workspace, orphans included."""
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if process.environ().get("MDP_ORDER_HOME") == str(self.workspace):
                    found.append(process)
        return found


def write_older_store(database: Path, runs_from: Path) -> None:
    """A store that MLflow's own migrations took no further than `OLDER_MLFLOW`, with another's runs."""
    from alembic import command
    from mlflow.store.db.utils import _get_alembic_config
    from mlflow.store.tracking.dbmodels.initial_models import Base
    from sqlalchemy import NullPool, create_engine

    Base.metadata.create_all(create_engine(sqlite_url(database), poolclass=NullPool))
    command.upgrade(_get_alembic_config(sqlite_url(database)), OLDER_MLFLOW)
    with closing(sqlite3.connect(database)) as connection, connection:
        connection.execute("ATTACH ? AS later", [str(runs_from)])
        for table in RUN_TABLES:
            columns = ", ".join(row[1] for row in connection.execute(f"PRAGMA main.table_info({table})"))
            connection.execute(f"INSERT INTO main.{table} ({columns}) SELECT {columns} FROM later.{table}")


def write_cohort(folder: Path) -> None:
    write_demo(folder)
    files = sorted(folder.rglob("*.xml"))
    patients = sorted({file.name.partition("-")[0] for file in files})[:PATIENTS]
    for file in files:
        if file.name.partition("-")[0] not in patients:
            file.unlink()
    (folder / "mdp-order.toml").write_text(SETTINGS)


def contents(folder: Path) -> dict[str, bytes]:
    return {file.name: file.read_bytes() for file in folder.glob("[!.]*")}


def wait_until(condition: Callable[[], object], seconds: float = LONGEST_SECONDS) -> None:
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.04)


def kill_all(processes: list[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()


def run_through(bench: Bench, kind: str, watched: list[str]) -> tuple[bool, dict[str, float]]:
    """Whether the command succeeded, and the seconds that it spent in the stretch of each watched kind."""
    earlier = {each: bench.signs(each) for each in watched}
    seen: dict[str, list[float]] = {}
    process = bench.start(kind)

    def ended() -> bool:
        for each in watched:
            if bench.signs(each) - earlier[each]:
                seen.setdefault(each, []).append(time.monotonic())
        return process.poll() is not None

    wait_until(ended)
    kill_all([process])
    return process.wait() == 0, {each: times[-1] - times[0] for each, times in seen.items()}


def kill_after(bench: Bench, kind: str, seconds: float, everything: bool) -> tuple[float, bool]:
    """Kill the command that long into its stretch, or else once the stretch is over.

    Returns how many seconds of the stretch were seen, and whether it was under way at the kill.
    """
    earlier = bench.signs(kind)
    process = bench.start(kind)
    wait_until(lambda: bench.signs(kind) - earlier or process.poll() is not None)
    began = seen = time.monotonic()
    while process.poll() is None and time.monotonic() < min(began + seconds, seen + AFTERMATH_SECONDS):
        time.sleep(0.02)
        if bench.signs(kind) - earlier:
            seen = time.monotonic()
    if process.returncode:
        sys.exit(f"A command failed before its kill:\n{(bench.folder / 'output.log').read_text()}")
    on_time = time.monotonic() >= began + seconds
    with suppress(psutil.NoSuchProcess):
        kill_all([process, *(process.children(recursive=True) if everything or not on_time else ())])
    killed = process.wait() != 0
    return (seconds if on_time and killed else min(seen - began, 0.9 * seconds)), bool(
        bench.signs(kind) - earlier
    )


def faults_after(bench: Bench, expected: dict[str, bytes], records: set[tuple]) -> dict[str, bool]:
    """Each fault that a resumed run may leave, and whether it did."""
    wait_until(lambda: not bench.processes(), seconds=10)
    kill_all(left := bench.processes())
    runs = bench.query("mlflow", "SELECT run_uuid, status FROM runs")
    finished = [run for run, status in runs if status == "FINISHED"]
    return {
        "other results": bench.outputs() != expected,
        "result not logged": set(finished) <= {row[0] for row in records},
        "records lost": not records <= bench.records(),
        "artifacts lost": any(
            contents(bench.workspace / "artifacts" / run / "artifacts") != expected for run in finished
        ),
        "database damaged": any(bench.query(name, "PRAGMA quick_check") != [("ok",)] for name in DATABASES),
        "run open in MLflow": not {status for _, status in runs} <= {"FINISHED", "KILLED"},
        "run open in Prefect": bench.query("prefect", OPEN_IN_PREFECT) != [(0,)],
        "run left in the outbox": any(bench.workspace.glob("outbox/*/entry.json")),
        "copy of a database left": any(bench.workspace.glob("state/*.copy-*")),
        "process left": bool(left),
    }


def kill_and_resume(
    bench: Bench, seed: int, number: int, kind: str, expected: dict[str, bytes], stretches: dict[str, float]
) -> Kill:
    """`stretches` learns how long each kind's lasts, which changes with the machine's load."""
    dice = random.Random(f"{seed} {number}")
    everything = dice.random() < 0.5
    while True:
        bench.reset(kind)
        records, seconds = bench.records(), dice.uniform(0, stretches[kind])
        reached, landed = kill_after(bench, kind, seconds, everything)
        if reached == seconds:
            break
        stretches[kind] = max(reached, AFTERMATH_SECONDS)
    left, kept = bench.outputs(), bench.cache_entries()

    succeeded, lasted = run_through(bench, "once" if kind in PASSES else kind, [*DATABASES.keys() & {kind}])
    stretches |= lasted
    faults = {
        "half-written output": not left.items() <= expected.items(),
        "resumed run failed": not succeeded,
        "finished work done again": not kept <= bench.cache_entries(),
    }
    if not succeeded:
        print((bench.folder / "output.log").read_text(), file=sys.stderr)
    try:
        faults |= faults_after(bench, expected, records)
    except sqlite3.Error:
        faults["database damaged"] = True
    found = [fault for fault, present in faults.items() if present]
    if found:  # The next kill is not to be blamed for this one.
        shutil.rmtree(bench.workspace)
        shutil.copytree(bench.folder / "first", bench.workspace)
    return Kill(seed, number, kind, round(seconds, 2), everything, landed, len(kept), found)


def first_run(bench: Bench) -> dict[str, float]:
    """Run undisturbed, keep a copy of the workspace, and return the seconds in which each kill may fall."""
    write_cohort(bench.folder / "cohorts/ward")
    succeeded, stretches = run_through(bench, "new", sorted(set(TURNS)))
    if not succeeded:
        sys.exit(f"An undisturbed run failed:\n{(bench.folder / 'output.log').read_text()}")
    shutil.copytree(bench.workspace, bench.folder / "first")
    return stretches | {name: stretches[name] / 3 for name in DATABASES}  # Creating one takes longer.


def read_log(log: Path) -> list[Kill]:
    return [Kill(**json.loads(line)) for line in log.read_text().splitlines()] if log.exists() else []


def summary(kills: list[Kill]) -> str:
    lines = ["kind     kills  under way  sound"]
    for kind in sorted({kill.kind for kill in kills}):
        some = [kill for kill in kills if kill.kind == kind]
        landed = sum(kill.landed for kill in some) if kind in (*DATABASES, *PASSES) else ""
        lines.append(f"{kind:<8} {len(some):>5} {landed:>10} {sum(not kill.faults for kill in some):>6}")
    sound = sum(not kill.faults for kill in kills)
    verdict = "identical results, nothing lost, no run open, no process left"
    return "\n".join([*lines, f"{sound} of {len(kills)} kills: {verdict}"])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--log", type=Path, metavar="FILE")
    parser.add_argument("--only", nargs="+", choices=sorted(set(TURNS)), help="take these kinds in turn")
    args = parser.parse_args()
    turns = args.only or TURNS
    with tempfile.TemporaryDirectory() as temporary:
        bench = Bench(Path(temporary).resolve())
        log = args.log or bench.folder / "kills.jsonl"
        done = {kill.number for kill in read_log(log) if kill.seed == args.seed}
        numbers = [number for number in range(1, args.kills + 1) if number not in done]
        try:
            stretches = first_run(bench) if numbers else {}
            expected = bench.outputs()
            for number in numbers:
                kind = turns[(number - 1) % len(turns)]
                kill = kill_and_resume(bench, args.seed, number, kind, expected, stretches)
                with log.open("a") as lines:
                    lines.write(json.dumps(asdict(kill)) + "\n")
                state = f"{kill.seconds:5.1f} s, {kill.cached:>2} cached: {', '.join(kill.faults) or 'ok'}"
                print(f"{number:>3}  {kind:<7} {state}", flush=True)
        finally:
            kill_all(bench.processes())
        kills = read_log(log)
    print(summary(kills))
    return int(any(kill.faults for kill in kills))


if __name__ == "__main__":
    sys.exit(main())
