"""Install a release, and have it write the files in `stored/<commit>/` from invented cohorts.

    .venv/bin/python tests/release/write_stored.py 178aa0d

To pin a new release, make its folder, put a settings file in `ward/` there, and run this. The tests that take
the fixture `release` then run for it too. A folder `icu/` with a settings file gets a second cohort.

Users hold such files. So if a test cannot open one, mend the code: do not write them again with a later one.
There are three edits to what the release writes. The scratch folder's path becomes /data, reports and figures
become stubs, and MLflow's database is kept as compressed SQL.
"""

import gzip
import json
import os
import random
import shutil
import socket
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from datetime import datetime, timedelta
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
STORED = Path(__file__).resolve().with_name("stored")


def in_clone(release):
    command = ["git", "-C", ROOT, "cat-file", "-e", f"{release}^{{commit}}"]
    return bool(shutil.which("git")) and subprocess.run(command, capture_output=True).returncode == 0


def install(release, folder):
    """Install the release under `folder`, and return its command."""
    source, environment = folder / "source", folder / "venv"
    source.mkdir(parents=True)
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", release])
    subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
    uv = [sys.executable, "-m", "uv", "--quiet"]
    subprocess.run([*uv, "venv", "--python", sys.executable, environment], check=True)
    # Newer servers would leave databases that this environment's cannot open.
    servers = [f"{name}<={version(name)}" for name in ("mlflow", "prefect")]
    subprocess.run([*uv, "pip", "install", "--python", environment, source, *servers], check=True)
    return environment / "bin/mdp-order"


def run(command, home, *arguments, code=0, **variables):
    """Run a command on the workspace `home` with its built-in servers, and return its standard output."""
    foreign = ("PREFECT_", "MLFLOW_", "MDP_ORDER_", "PYTHONPATH")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(foreign)}
    environment |= {"MDP_ORDER_HOME": str(home), **variables}
    done = subprocess.run(
        [command, *map(str, arguments)], cwd=home.parent, env=environment, capture_output=True, text=True
    )
    assert done.returncode == code, done.stdout + done.stderr
    return done.stdout


def run_in_outage(command, home, *arguments):
    """Run with a tracking server that refuses every connection, so that the result stays in the outbox."""
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        run(
            command, home, *arguments, code=1, MLFLOW_TRACKING_URI=f"http://127.0.0.1:{deaf.getsockname()[1]}"
        )


def invent_events():
    """A long table in which glucose remembers the hour before last. Patient p2 has a gap."""
    draw = random.Random(0)
    rows = ["Person;Day;Clock;What;Amount;Until"]
    for patient, hours in {"p1": 240, "p2": 240, "p3": 240, "p4": 240, "p5": 12}.items():
        level = [0.0, 0.0]
        for hour in range(hours):
            level.append(0.8 * level[-2] + draw.gauss(0, 1))
            entries = {"BG": "ERR" if (patient, hour) == ("p2", 100) else f"{8.5 + 0.8 * level[-1]:.1f}"}
            if draw.random() < 0.25:
                entries["BE"] = str(draw.randint(2, 6))
            if draw.random() < 0.25:
                entries[draw.choice(["Pen", "Pump A"])] = draw.choice(["1.5", "4", "7"])
            if draw.random() < 0.03:
                entries["pain"] = draw.choice(["mild", "severe"])
            stamp = f"{datetime(2031, 1, 6) + timedelta(hours=hour):%d/%m/%Y;%H:%M}"
            rows += [f"{patient};{stamp};{what};{text.replace('.', ',')};" for what, text in entries.items()]
    return "\n".join([*rows, ""])


def invent_icu():
    """A wide and a long table of three people with two stays each. The first dies after the second stay."""
    draw = random.Random(0)
    vitals = ["subject,stay,offset,hr,bp,rhythm,status,device"]
    events = ["subject,stay,charted,code,amount,rate,lasts,until,site,flag"]
    for person in ("a", "b", "c"):
        for stay, start in ((1, 0), (2, 100)):
            who = f"{person},{stay}"
            for hour in range(start, start + 12):
                pulse = "" if hour == 7 else draw.randint(60, 110)
                rhythm = draw.choice(["sinus", "paced", "af"])
                vitals.append(f"{who},{hour},{pulse},{draw.randint(90, 150)}|70,{rhythm},final,monitor")
            vitals.append(f"{who},{start + 2},200,200|70,af,draft,monitor")
            vitals.append(f"{who},{start + 3},200,200|70,af,amended,test rig")
            events += [
                f"{who},{start + 1},LAB,{draw.randint(10, 40) / 10},,,,artery,",
                f"{who},{start + 4},LAB,9,,,,vein,",
                f"{who},{start + 5},LAB,9,,,,artery,clotted",
                f"{who},{start + 8},LAB,{draw.randint(10, 40) / 10},,,,artery,",
                f"{who},{start + 2},START,,{draw.randint(2, 9)},,,,",
                f"{who},{start + 6.5},STOP,,,,,,",
                f"{who},{start + 3},FLUID,500,,120,,,",
                f"{who},{start + 5},FEED,300,,,{start + 8},,",
            ]
    events.append("a,2,111.5,DIED,1,,,,,")
    tables = {"vitals.csv": vitals, "events.csv": events, "staff.csv": ["role,count", "nurse,4"]}
    return {name: "\n".join([*rows, ""]) for name, rows in tables.items()}


def keep_workspace(home, kept, scratch):
    """Keep the store and the notes on it. The cache may always be made again, and the rest is Prefect's."""
    shutil.copytree(home / "artifacts", kept / "artifacts")
    (kept / "state").mkdir()
    for name in ("mlflow.db.version", "artifacts.uri", "pseudonyms.secret"):
        if (home / "state" / name).exists():
            text = (home / "state" / name).read_text()
            (kept / "state" / name).write_text(text.replace(str(scratch), "/data"))
    with closing(sqlite3.connect(home / "mlflow.db")) as database:
        script = "\n".join(database.iterdump()).replace(str(scratch), "/data")
    (kept / "mlflow.sql.gz").write_bytes(gzip.compress(script.encode(), mtime=0))


def main(release, scratch):
    stored, home, cohorts = STORED / release, scratch / "home", scratch / "cohorts"
    command = install(release, scratch / "release")
    for name in ("compared", "no-order", "notes", "outbox", "workspace"):
        shutil.rmtree(stored / name, ignore_errors=True)
    (stored / "ward/events.csv").write_text(invent_events())
    ward = shutil.copytree(stored / "ward", cohorts / "ward")
    (shutil.copytree(ward, cohorts / "typo") / "mdp-order.toml").write_text("max_ordr = 3\n")

    run(command, home, "check", ward, "--hourly", stored / "ward.csv")
    run(command, home, "export", ward, "--order", 2, "--out", stored / "ward.npz")
    if (icu := stored / "icu").exists():
        for name, text in invent_icu().items():
            (icu / name).write_text(text)
        run(command, home, "check", icu, "--hourly", stored / "icu.csv")
        options = ("--reward", "systolic", "--holes", "mark", "--terminal-reward", -50)
        run(command, home, "export", icu, "--order", 2, *options, "--out", stored / "icu.npz")
    run(command, home, "schedule", cohorts, "--once", "--settle", 0, code=2)
    run(command, home, "run", ward, "--max-order", 1, "--out", scratch / "no-order")
    if "--pseudonyms" in run(command, home, "run", "--help"):
        (home / "state/pseudonyms.secret").write_text("invented, and no secret")
        run(command, home, "run", ward, "--pseudonyms", "--no-servers", "--out", scratch / "hidden")
        patients = json.loads((scratch / "hidden/result.json").read_bytes())["cohort"]["patients"]
        (stored / "pseudonyms.json").write_text(json.dumps(sorted(each["id"] for each in patients)))
    keep_workspace(home, stored / "workspace", scratch)
    run_in_outage(command, home, "run", ward, "--compare", "--out", scratch / "compared")
    if "--result" in run(command, home, "export", "--help"):
        options = ("--result", scratch / "compared", "--out", stored / "recommended.npz")
        run(command, home, "export", ward, *options)

    for name in ("compared", "no-order"):
        shutil.copytree(scratch / name, stored / name, ignore=shutil.ignore_patterns("*.html", "*.png"))
    shutil.copytree(home / "outbox", stored / "outbox", ignore=shutil.ignore_patterns("*.lock"))
    (stored / "notes").mkdir()
    for note in (home / "state/cohorts").glob("*.json"):
        shutil.copy(note, stored / "notes" / ("typo.json" if "max_ordr" in note.read_text() else "ward.json"))
    for file in stored.rglob("*.json"):
        file.write_bytes(file.read_bytes().replace(bytes(scratch), b"/data"))
    for file in [*stored.rglob("*.html"), *stored.rglob("*.png")]:
        file.write_text(f"A stub for {file.name}.\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(sys.argv[1], Path(folder).resolve())
