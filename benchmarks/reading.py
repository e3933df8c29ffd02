"""Time and memory of reading cohorts. All files are invented, and written to a temporary folder.

    python benchmarks/reading.py

Each measurement runs in a process of its own, so that its peak memory is its own.
"""

import argparse
import gc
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

from orderlib.cohort.layouts import ohio, uom
from orderlib.cohort.pipeline import load_cohort
from orderlib.cohort.sources import find_sources, read_source
from orderlib.settings import Settings

START = datetime(2031, 1, 6)
#: Minutes between the events of each wrist-band section, in the two releases of OhioT1DM.
BANDS = {
    "2018": dict.fromkeys(
        ("basis_heart_rate", "basis_gsr", "basis_skin_temperature", "basis_air_temperature", "basis_steps"), 5
    ),
    "2020": dict.fromkeys(("basis_gsr", "basis_skin_temperature", "acceleration"), 1),
}
#: T1D-UOM has 17 patients and about 615,000 rows.
UOM_PATIENTS, UOM_DAYS = 17, 80


class Cost(NamedTuple):
    cpu: float
    wall: float
    megabytes: float


def stamps(first_day: int, last_day: int, minutes: float, time_format: str) -> pl.Series:
    start, stop = (START + timedelta(days=day) for day in (first_day, last_day))
    times = pl.datetime_range(start, stop, timedelta(minutes=minutes), closed="left", eager=True)
    return times.dt.to_string(time_format)


def write_ohio(folder: Path, band_factor: int) -> None:
    """24 files, with eight weeks for each patient and `band_factor` times the real wrist-band events."""
    rng = np.random.default_rng(0)
    for patient in range(12):
        bands = BANDS["2018" if patient < 6 else "2020"] if band_factor else {}
        sections = {
            "glucose_level": (5.0, 'ts="{0}" value="{1}"'),
            "basal": (360, 'ts="{0}" value="1.1"'),
            "bolus": (290, 'ts_begin="{0}" ts_end="{0}" type="normal" dose="4.5"'),
            "meal": (410, 'ts="{0}" type="Lunch" carbs="{1}"'),
            "exercise": (2900, 'ts="{0}" intensity="5" type=" " duration="45" competitive=""'),
        } | {name: (minutes / band_factor, 'ts="{0}" value="0.{1}"') for name, minutes in bands.items()}
        for name, days in (("training", (0, 46)), ("testing", (46, 56))):
            with (folder / f"{patient}-ws-{name}.xml").open("w") as file:
                file.write(f'<patient id="{patient}">\n')
                for section, (minutes, template) in sections.items():
                    times = stamps(*days, minutes, ohio.TIME_FORMAT)
                    rows = zip(times, rng.integers(60, 300, len(times)).tolist(), strict=True)
                    events = "".join(f"\t\t<event {template.format(*row)}/>\n" for row in rows)
                    file.write(f"\t<{section}>\n{events}\t</{section}>\n")
                file.write("</patient>\n")


def write_tables(folder: Path, patients: int) -> None:
    """The same invented cohort in the T1D-UOM layout under uom/, and as one long table."""
    rng = np.random.default_rng(0)
    streams = {
        "Glucose": (5, "glucose", "bg_ts", "value", {}),
        "Bolus": (290, "bolus", "bolus_ts", "bolus_dose", {}),
        "Basal": (90, "basal", "basal_ts", "basal_dose", {"insulin_kind": "R"}),
        "Nutrition": (410, "carbs", "meal_ts", "carbs_g", {}),
        "Activity": (
            10,
            "exercise",
            "activity_ts",
            "met",
            {"activity_type": "WALKING", "active_time_s": "600"},
        ),
    }
    (folder / "uom").mkdir()
    events = []
    for patient in range(patients):
        for stream, (minutes, variable, time_column, value_column, fixed) in streams.items():
            times = stamps(0, UOM_DAYS, minutes, uom.TIME_FORMAT)
            values = rng.integers(40, 140, len(times)) / 10
            table = pl.DataFrame({time_column: times, value_column: values, **fixed})
            table.write_csv(folder / "uom" / f"UoM{stream}{patient}.csv")
            long = {"patient": patient, "time": times.str.to_datetime(uom.TIME_FORMAT), "variable": variable}
            events.append(pl.DataFrame(long | {"value": values * (18 if variable == "glucose" else 1)}))
    pl.concat(events).write_csv(folder / "long.csv", datetime_format="%Y-%m-%dT%H:%M:%S", float_precision=1)


def work(what: str, path: Path) -> None:
    settings = Settings()
    if what == "parse":
        gc.disable()  # The collector would double the time, and flatter the ratios.
        for file in path.iterdir():
            ElementTree.parse(file)
    elif what == "read":
        _ = [read_source(source, settings) for source in find_sources(path, settings)]
    else:
        load_cohort(path, settings)


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage starts from the parent's peak.
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024**2


def measure_here(what: str, path: Path) -> Cost:
    """The cost of the work beyond that of starting Python and importing."""
    memory, cpu, wall = peak_megabytes(), time.process_time(), time.perf_counter()
    work(what, path)
    return Cost(time.process_time() - cpu, time.perf_counter() - wall, peak_megabytes() - memory)


def compare(jobs: dict[str, tuple[str, Path]], repeats: int) -> None:
    """Print each job's mean cost and its ratios to the first. Jobs take turns, to share any other load."""
    commands = [[sys.executable, __file__, "--one", what, str(path)] for what, path in jobs.values()]
    rounds = [[json.loads(subprocess.check_output(command)) for command in commands] for _ in range(repeats)]
    costs = np.mean(rounds, axis=0)
    for label, cost in zip(jobs, costs, strict=True):
        cpu, wall, megabytes = cost
        ratios = " | ".join(f"{ratio:.2f}" for ratio in cost / costs[0])
        print(f"| {label} | {cpu:.1f} | {wall:.1f} | {megabytes:.0f} | {ratios} |", flush=True)


def main(repeats: int) -> None:
    print("| Work | CPU s | Wall s | Peak MB | CPU ratio | Wall ratio | Memory ratio |")
    print("| --- |" + " ---: |" * 6)
    with tempfile.TemporaryDirectory() as scratch:
        folders = {name: Path(scratch, name) for name in ("real", "bare", "heavy", "small", "large")}
        for folder in folders.values():
            folder.mkdir()
        for name, factor in (("real", 1), ("bare", 0), ("heavy", 4)):
            write_ohio(folders[name], factor)
        jobs = {
            "24 Ohio files: bare `ElementTree.parse`": ("parse", folders["real"]),
            "Read to events": ("read", folders["real"]),
            "Read, clean and resample": ("load", folders["real"]),
            "Read to events, no wrist band": ("read", folders["bare"]),
            "Read to events, 4 times the wrist band": ("read", folders["heavy"]),
        }
        compare(jobs, repeats)

        write_tables(folders["small"], UOM_PATIENTS)
        write_tables(folders["large"], 10 * UOM_PATIENTS)
        for label, name in (("T1D-UOM layout", "uom"), ("One long CSV", "long.csv")):
            jobs = {
                f"{label}, size of T1D-UOM": ("load", folders["small"] / name),
                f"{label}, ten times that": ("load", folders["large"] / name),
            }
            compare(jobs, repeats)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=2, help="runs of each job")
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.one:
        print(json.dumps(measure_here(args.one[0], Path(args.one[1]))))
    else:
        main(args.repeats)
