"""Time and memory of reading and resampling. All files are invented, and written to a temporary folder.

    python benchmarks/reading.py [ohio] [files] [events] [denser] [stays]
    python benchmarks/reading.py events --millions 100
    python benchmarks/reading.py --write-stays FOLDER

Each measurement runs in a process of its own, so that its peak memory is its own.
"""

import argparse
import gc
import gzip
import json
import resource
import subprocess
import sys
import tempfile
import time
import xml.etree.ElementTree as ElementTree
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from orderlib.cohort.layouts import ohio
from orderlib.cohort.pipeline import load_cohort
from orderlib.settings import find_config, load_settings

START = datetime(2031, 1, 6)
#: Minutes between the events of each wrist-band section, in the two releases of OhioT1DM.
BANDS = {
    "2018": dict.fromkeys(
        ("basis_heart_rate", "basis_gsr", "basis_skin_temperature", "basis_air_temperature", "basis_steps"), 5
    ),
    "2020": dict.fromkeys(("basis_gsr", "basis_skin_temperature", "acceleration"), 1),
}
PARTS = ("ohio", "files", "events", "denser", "stays")
FILES, ROWS_IN_FILE = 4_000, 440
#: A tenth of the codes are used.
CODES, USED_CODES, EVENTS_OF_PATIENT = 100, 10, 5_000
STAYS, STEPS, STATES = 20_000, 13, 46


class Cost(NamedTuple):
    cpu: float
    wall: float
    megabytes: float


def stamps(first_day: int, last_day: int, minutes: float, time_format: str) -> pl.Series:
    start, stop = (START + timedelta(days=day) for day in (first_day, last_day))
    times = pl.datetime_range(start, stop, timedelta(minutes=minutes), closed="left", eager=True)
    return times.dt.to_string(time_format)


def write_ohio(folder: Path) -> None:
    """24 files, with eight weeks for each patient and as many wrist-band events as the real ones."""
    rng = np.random.default_rng(0)
    for patient in range(12):
        bands = BANDS["2018" if patient < 6 else "2020"]
        sections = {
            "glucose_level": (5.0, 'ts="{0}" value="{1}"'),
            "basal": (360, 'ts="{0}" value="1.1"'),
            "bolus": (290, 'ts_begin="{0}" ts_end="{0}" type="normal" dose="4.5"'),
            "meal": (410, 'ts="{0}" type="Lunch" carbs="{1}"'),
            "exercise": (2900, 'ts="{0}" intensity="5" type=" " duration="45" competitive=""'),
        } | {name: (minutes, 'ts="{0}" value="0.{1}"') for name, minutes in bands.items()}
        for name, days in (("training", (0, 46)), ("testing", (46, 56))):
            with (folder / f"{patient}-ws-{name}.xml").open("w") as file:
                file.write(f'<patient id="{patient}">\n')
                for section, (minutes, template) in sections.items():
                    times = stamps(*days, minutes, ohio.TIME_FORMAT)
                    rows = zip(times, rng.integers(60, 300, len(times)).tolist(), strict=True)
                    events = "".join(f"\t\t<event {template.format(*row)}/>\n" for row in rows)
                    file.write(f"\t<{section}>\n{events}\t</{section}>\n")
                file.write("</patient>\n")


def write_settings(folder: Path, lines: list[str], variables: list[str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    text = "\n".join(['preset = "none"', *lines, "", "[variables]", *variables, ""])
    (folder / "settings.toml").write_text(text)


def write_files(one: Path, many: Path) -> None:
    """The same two days of each patient, shaped as in the PhysioNet challenge of 2012."""
    rng = np.random.default_rng(0)
    names, size = [f"Lab{number}" for number in range(36)], FILES * ROWS_IN_FILE
    for folder in (one, many):
        lines = ['time_format = "hours"', 'variable_column = "Parameter"', "missing = [-1]"]
        write_settings(folder, lines, [f"{name} = {{}}" for name in names[:12]])
    minutes = np.sort(rng.integers(0, 48 * 60, (FILES, ROWS_IN_FILE))).ravel()
    hour, minute = (pl.Series(each).cast(pl.String).str.zfill(2) for each in np.divmod(minutes, 60))
    rows = pl.DataFrame(
        {
            "patient": np.arange(size) // ROWS_IN_FILE + 100_000,
            "Time": hour + ":" + minute,
            "Parameter": pl.Series(names).gather(rng.integers(0, len(names), size)),
            "Value": rng.normal(80, 10, size).round(1),
        }
    )
    rows.write_csv(one / "all.csv")
    for own in rows.iter_slices(ROWS_IN_FILE):
        own.drop("patient").write_csv(many / f"{own['patient'][0]}.txt")


def write_events(path: Path, millions: int, density: int = 1) -> None:
    """One MEDS table, as Parquet, CSV or gzipped CSV. It is written a million rows at a time.

    With a `density` of 10, the patients and their steps are those of a tenth as many events.
    """
    import pyarrow.parquet

    codes = pl.Series([f"LAB//{220_000 + number}//UNK" for number in range(CODES)])
    variables = [f'lab{at} = {{ source = "{code}" }}' for at, code in enumerate(codes[:USED_CODES])]
    write_settings(path.parent, [], variables)

    def million(number: int) -> pl.DataFrame:
        rng, row = np.random.default_rng(number), np.arange(10**6) + number * 10**6
        patient, minute = np.divmod(row / density, EVENTS_OF_PATIENT)
        columns = {
            "subject_id": patient.astype(int) + 10**7,
            "time": np.datetime64(START, "us")
            + np.rint(60 * (minute + 97 * patient)).astype("timedelta64[s]"),
            "code": codes.gather(rng.integers(0, CODES, len(row))),
            "numeric_value": rng.normal(80, 10, len(row)).round(1).astype(np.float32),
        }
        return pl.DataFrame(columns)

    if path.suffix == ".parquet":
        with pyarrow.parquet.ParquetWriter(path, million(0).to_arrow().schema) as writer:
            for number in range(millions):
                writer.write_table(million(number).to_arrow())
        return
    with gzip.open(path, "wb", compresslevel=1) if path.suffix == ".gz" else path.open("wb") as file:
        for number in range(millions):
            text = million(number).write_csv(include_header=number == 0, datetime_format="%Y-%m-%d %H:%M:%S")
            file.write(text.encode())


def write_stays(folder: Path, stays: int) -> None:
    """One wide table of order 1, in hourly steps: 46 states, and a binary action that follows the first."""
    rng = np.random.default_rng(0)
    states = rng.normal(size=(stays, STEPS, STATES))
    treated = rng.logistic(size=(stays, STEPS))
    for step in range(STEPS):
        if step > 0:
            states[:, step] += 0.5 * states[:, step - 1]
            states[:, step, :2] -= 0.5 * treated[:, step - 1, None]
        treated[:, step] = treated[:, step] < states[:, step, 0]
    keys = {"patient": np.repeat(np.arange(stays), STEPS), "time": np.tile(np.arange(STEPS), stays)}
    values = {f"state{at}": 50 + 5 * states[..., at].ravel() for at in range(STATES)}
    variables = [*(f"{name} = {{}}" for name in values), 'treated = { role = "action" }']
    write_settings(folder, ['time_format = "hours"'], variables)
    table = pl.DataFrame(keys | values | {"treated": treated.ravel().astype(int)})
    table.write_csv(folder / "stays.csv", float_precision=2)


def work(what: str, path: Path) -> None:
    if what == "parse":
        gc.disable()  # The collector would double the time, and flatter the ratios.
        for file in path.iterdir():
            ElementTree.parse(file)
    else:
        load_cohort(path, load_settings(find_config(path)))


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage starts from the parent's peak.
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024**2


def measure_here(what: str, path: Path) -> Cost:
    """The time beyond that of starting Python and importing, and the peak of the whole process."""
    cpu, wall = time.process_time(), time.perf_counter()
    work(what, path)
    return Cost(time.process_time() - cpu, time.perf_counter() - wall, peak_megabytes())


def compare(jobs: dict[str, tuple[str, Path]], repeats: int) -> None:
    """Print each job's mean cost and its ratios to the first. Jobs take turns, to share any other load."""
    commands = [[sys.executable, __file__, "--one", what, str(path)] for what, path in jobs.values()]
    rounds = [[json.loads(subprocess.check_output(command)) for command in commands] for _ in range(repeats)]
    costs = np.mean(rounds, axis=0)
    for label, cost in zip(jobs, costs, strict=True):
        cpu, wall, megabytes = cost
        ratios = " | ".join(f"{ratio:.2f}" for ratio in cost / costs[0])
        print(f"| {label} | {cpu:.1f} | {wall:.1f} | {megabytes:.0f} | {ratios} |", flush=True)


def write_part(part: str, folder: Path, args: argparse.Namespace) -> dict[str, tuple[str, Path]]:
    """Write a part's files, and give its jobs."""
    if part == "ohio":
        write_ohio(folder)
        return {"24 Ohio files: bare `ElementTree.parse`": ("parse", folder), "Read": ("load", folder)}
    if part == "files":
        write_files(folder / "one", folder / "many")
        return {
            f"{FILES * ROWS_IN_FILE:,} rows in one file": ("load", folder / "one"),
            f"In {FILES:,} files": ("load", folder / "many"),
        }
    if part == "events":
        for kind in args.kinds:
            write_events(folder / kind / f"events.{kind}", args.millions)
        return {f"{args.millions} million events, {kind}": ("load", folder / kind) for kind in args.kinds}
    if part == "denser":
        kind, sizes = args.kinds[0], (args.millions // 10 or 1, args.millions)
        for millions in sizes:
            write_events(folder / str(millions) / f"events.{kind}", millions, millions // sizes[0])
        return {
            f"{size} million events in the same steps, {kind}": ("load", folder / str(size)) for size in sizes
        }
    sizes = (STAYS // 10, STAYS)
    for stays in sizes:
        write_stays(folder / str(stays), stays)
    return {f"{stays:,} stays × {STEPS} × {STATES + 1}": ("load", folder / str(stays)) for stays in sizes}


def main(args: argparse.Namespace) -> None:
    print("| Work | CPU s | Wall s | Peak MB | CPU ratio | Wall ratio | Memory ratio |")
    print("| --- |" + " ---: |" * 6)
    for part in args.parts or PARTS:
        with tempfile.TemporaryDirectory() as scratch:
            compare(write_part(part, Path(scratch), args), args.repeats)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}; all by default")
    parser.add_argument("--repeats", type=int, default=2, help="runs of each job")
    parser.add_argument("--millions", type=int, default=10, help="rows of the table of events")
    kinds = ["parquet", "csv", "csv.gz"]
    parser.add_argument("--kinds", nargs="+", choices=kinds, default=kinds, help="its kinds of file")
    parser.add_argument("--write-stays", type=Path, metavar="FOLDER", help="only write the cohort of stays")
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)}; choose from {', '.join(PARTS)}")
    if args.one:
        print(json.dumps(measure_here(args.one[0], Path(args.one[1]))))
    elif args.write_stays:
        write_stays(args.write_stays, STAYS)
    else:
        main(args)
