"""Install release 6db5f94, and have it write the files in `stored/` from an invented cohort.

    .venv/bin/python tests/release/write_stored.py

Users hold such files. So if a test cannot open one, mend the code: do not write them again with a later one.
The only edit to what the release writes is that the scratch folder's path becomes /data.
"""

import os
import random
import shutil
import socket
import subprocess
import sys
import tempfile
from datetime import datetime, timedelta
from importlib.metadata import version
from pathlib import Path

RELEASE = "6db5f94"
ROOT = Path(__file__).resolve().parents[2]
STORED = Path(__file__).resolve().with_name("stored")


def in_clone():
    command = ["git", "-C", ROOT, "cat-file", "-e", f"{RELEASE}^{{commit}}"]
    return bool(shutil.which("git")) and subprocess.run(command, capture_output=True).returncode == 0


def install(folder):
    """Install the release under `folder`, and return its command."""
    source, environment = folder / "source", folder / "venv"
    source.mkdir(parents=True)
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE])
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


def main(scratch):
    release, home, cohorts = install(scratch / "release"), scratch / "home", scratch / "cohorts"
    (STORED / "ward/events.csv").write_text(invent_events())
    ward = shutil.copytree(STORED / "ward", cohorts / "ward")
    (shutil.copytree(ward, cohorts / "typo") / "mdp-order.toml").write_text("max_ordr = 3\n")

    run(release, home, "check", ward, "--hourly", STORED / "hourly.csv")
    run(release, home, "export", ward, "--order", 2, "--out", STORED / "transitions.npz")
    run(release, home, "schedule", cohorts, "--once", "--settle", 0, code=2)
    run(release, home, "run", ward, "--max-order", 1, "--out", scratch / "no-order")
    run_in_outage(release, home, "run", ward, "--compare", "--out", scratch / "compared")

    for name in ("compared", "no-order", "notes", "outbox"):
        shutil.rmtree(STORED / name, ignore_errors=True)
    for name in ("compared", "no-order"):
        shutil.copytree(scratch / name, STORED / name, ignore=shutil.ignore_patterns("*.html", "*.png"))
    shutil.copytree(home / "outbox", STORED / "outbox", ignore=shutil.ignore_patterns("*.lock"))
    (STORED / "notes").mkdir()
    for note in (home / "state/cohorts").glob("*.json"):
        shutil.copy(note, STORED / "notes" / ("typo.json" if "max_ordr" in note.read_text() else "ward.json"))
    for file in STORED.rglob("*.json"):
        file.write_bytes(file.read_bytes().replace(bytes(scratch), b"/data"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder).resolve())
