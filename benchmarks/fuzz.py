"""Damages invented files of every kind and reads them. Only a table or an InputError may come of it.

    python benchmarks/fuzz.py --minutes 10 --seed 0

Each other ending is printed once, and its smallest input is kept under --out. After a crash of the
interpreter, the input is in the folder `current` there.
"""

import argparse
import bz2
import faulthandler
import gzip
import io
import json
import lzma
import re
import shutil
import sys
import tempfile
import time
import traceback
import zipfile
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from random import Random
from typing import Any

import hypothesis
import numpy as np
import polars as pl
import pyreadstat
import xlsxwriter
from hypothesis import strategies as st
from rdata.conversion import ConverterFromPythonToR
from rdata.parser import RObject
from rdata.unparser import unparse_data

from orderlib.cohort.pipeline import load_cohort
from orderlib.errors import InputError
from orderlib.settings import Settings

HANG_SECONDS = 120
BATCH = 200
TIMES = [datetime(2031, 3, 17, 8) + timedelta(minutes=20 * step) for step in range(12)]
TOKENS = [
    *(b"", b" ", b"\n", b"\n\n", b"\r", b",", b";", b"\t", b"|", b'"', b"\0", b"\xff", b"\xef\xbb\xbf", b"#"),
    *(b"0", b"-1", b"1e308", b"1e-320", b"9" * 20, b"1,5", b"1.234", b"NaN", b"inf", b"<5", b"High"),
    *(b"0000-00-00", b"9999-12-31T23:59:59", b"0001-01-01 00:00", b"2031-03-17T08:00+05:30", b"31/02/31"),
    *(b"25:10", b"99999999:00", b"null", b"{}", b"[]", b"[" * 2000, b'"\\ud83d"', b"-------,x\n"),
    *(b"time", b"patient", b"value", b"glucose", b"^.*$", b"mmol/L", "٣²İ".encode(), b"x" * 140_000),
    *(b"120/80", b"true", b"{value}"),
]  # fmt: skip
_WORD = re.compile(rb"[\w.:/+ -]+")


@dataclass(frozen=True)
class Sample:
    """A sound cohort: its files by name, and the settings that read it."""

    files: dict[str, bytes]
    settings: dict[str, Any] = field(default_factory=dict)


def lines(head: str, row: str, foot: str = "") -> bytes:
    """`row` is a format over the time `t`, a glucose value `g` and the row's number `n`."""
    rows = (row.format(t=t, g=100 + 7 * n % 50, n=n + 1) for n, t in enumerate(TIMES))
    return "\n".join([head, *rows, foot]).encode()


def zipped(files: dict[str, bytes]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content)
    return buffer.getvalue()


def workbook(**sheets: pl.DataFrame) -> bytes:
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer) as book:
        book.set_properties({"created": TIMES[0]})
        for name, frame in sheets.items():
            frame.write_excel(book, name)
    return buffer.getvalue()


def written(write: Callable[[str], object]) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        write(f"{folder}/file")
        return Path(folder, "file").read_bytes()


def table_samples() -> dict[str, Sample]:
    wide = pl.DataFrame({"patient": "a", "time": TIMES, "glucose": [100.5 + 3 * n for n in range(12)]})
    wide = wide.with_columns(bolus=pl.int_range(12) % 3 * 1.0)
    meds = wide.select(subject_id=1, time="time", code=pl.lit("CGM//mg/dL"), numeric_value="glucose")
    frame = wide.to_pandas()
    labels: dict[str, dict[int | float, str]] = {"bolus": {0: "none"}}
    long = lines(
        "patient,time,variable,value,end,unit",
        "a,{t},glucose,{g},,mg/dL\na,{t},bolus,{n},,U",
        "a,2031-03-17 08:00:00,basal,1,2031-03-17 09:30:00,",
    )
    files = {
        "long.csv": long,
        "long.csv.gz": gzip.compress(long, mtime=0),
        "long.zip": zipped({"inner.zip": zipped({"long.csv": long})}),
        "europe.csv": lines("Export\n\nDate;Time;Glucose (mmol/L);carbs", '{t:%d.%m.%Y;%H:%M};"6,{n}";{n}'),
        "utf16.tsv": lines("id\ttime\tgl", "a\t{t}\t{g}").decode().encode("utf-16"),
        "array.json": wide.write_json().encode(),
        "lines.jsonl": wide.write_ndjson().encode(),
        "object.json": b'{"about": {"v": 1}, "rows": %b}' % wide.write_json().encode(),
        "wide.parquet": written(lambda path: wide.write_parquet(path, compression="uncompressed")),
        "wide.xlsx": workbook(data=wide),
        "wide.dta": written(lambda path: pyreadstat.write_dta(frame, path, variable_value_labels=labels)),
        "wide.sav": written(lambda path: pyreadstat.write_sav(frame, path, missing_ranges={"bolus": [2]})),
        "wide.zsav": written(lambda path: pyreadstat.write_sav(frame, path, compress=True)),
        "wide.por": written(lambda path: pyreadstat.write_por(frame, path)),
        "wide.xpt": written(lambda path: pyreadstat.write_xport(frame, path)),
        "UoMGlucose2301.csv": lines("bg_ts,value", "{t:%d/%m/%Y %H:%M},6.{n}"),
        "1-ws-training.xml": lines(
            '<patient id="1"><glucose_level>',
            '<event ts="{t:%d-%m-%Y %H:%M:%S}" value="{g}"/>',
            "</glucose_level></patient>",
        ),
    }
    own = {"preset": "none", "variables": {"HR": {}}}
    return {name: Sample({name: content}) for name, content in files.items()} | {
        "psv": Sample(
            {"p1.psv": lines("HR|MAP|ICULOS", "{g}|NaN|{n}")},
            own | {"time_column": "ICULOS", "time_format": "hours"},
        ),
        "waves": Sample(
            {"trial.csv": lines("arm,HR.0,HR.1,HR.2", "a,{g},{n},NA")},
            own | {"variables": {"HR": {"waves": "HR.*"}}},
        ),
        "row names": Sample({"r.txt": lines('"id" "HR"', '"{n}" "a" {g}')}, own | {"step": "row"}),
        "planned visits": Sample(
            {"1_a_x.csv": lines("time,HR", "{n}.1,{g}")},
            own
            | {
                "file_pattern": "{patient}_{stay}_*",
                "time_format": "months",
                "step": "2mo",
                "planned_visits": [0, 1],
            },
        ),
        "start and stop": Sample(
            {"spells.csv": lines("id,time,stop,HR", "a,20{n:02}-01-01,20{n:02}-11-30,{g}")},
            own | {"step": "3mo", "variables": {"HR": {"end_column": "stop"}}},
        ),
        "meds": Sample(
            {"data/0.parquet": written(meds.write_parquet), "metadata/dataset.json": b"{}"},
            {"variables": {"glucose": "CGM//*"}},
        ),
    }


def typed_samples() -> dict[str, Sample]:
    """Times under the display formats of Stata, SAS and SPSS, and R's classes of column."""
    hours = np.arange(12.0)
    frame = pl.DataFrame({"id": 1.0, "time": 3600 * hours, "other": 700 + hours, "x": hours % 5}).to_pandas()
    own: dict[str, Any] = {"preset": "none", "variables": {"x": {}}}
    elapsed = own | {"time_format": "hours"}

    def typed(name: str, write: Any, time: str, other: str, settings: dict[str, Any]) -> Sample:
        shown = {"time": time, "other": other}
        return Sample({name: written(lambda path: write(frame, path, variable_format=shown))}, settings)

    classes: dict[str, dict[str, Any]] = {
        "time": {"class": "POSIXct", "tzone": "Europe/London"},
        "other": {"class": "difftime", "units": "days"},
        "x": {"class": "haven_labelled", "na_values": 4.0, "na_range": np.array([8.0, 9.0])},
        "day": {"class": "Date"},
        "arm": {"class": "factor", "levels": "a"},
    }
    columns = {name: frame[name].to_numpy() for name in frame}
    columns |= {"day": hours, "note": np.array(["é"] * 12), "flag": hours > 5, "arm": np.ones(12, np.int32)}

    def r_file(kind: Any, form: Any) -> bytes:
        writer = ConverterFromPythonToR()

        def described(item: RObject, about: dict[str, Any] | None) -> RObject:
            if about:
                item.attributes, item.info.attributes = writer.convert_to_r_attributes(about), True
            return item

        # A name is written in full where it first stands, so objects are made in the order of the file.
        data = writer.convert_to_r_data([] if kind == "rds" else {"trial": []}, file_type=kind)
        table = data.object if kind == "rds" else data.object.value[0]
        table.value = [
            described(writer.convert_to_r_object(values), classes.get(name))
            for name, values in columns.items()
        ]
        described(
            table, {"names": np.array(list(columns)), "class": "data.frame", "row.names": np.arange(12)}
        )
        return unparse_data(data, file_format=form, file_type=kind)

    return {
        "times.dta": typed("a.dta", pyreadstat.write_dta, "%tCDDmonCCYY_HH", "%tm", own),
        "times.xpt": typed("a.xpt", pyreadstat.write_xport, "TIME8.", "NLDATE20.", elapsed),
        "times.sav": typed("a.sav", pyreadstat.write_sav, "DTIME12", "ADATE10", elapsed),
        "plain.rds": Sample({"a.rds": r_file("rds", "xdr")}, own),
        "plain.rda": Sample({"a.rda": r_file("rda", "xdr")}, own),
        "ascii.rds": Sample({"a.rds": r_file("rds", "ascii")}, own),
        "bzip2.rds": Sample({"a.rds": bz2.compress(r_file("rds", "xdr"))}, own),
        "xz.rda": Sample({"a.rda": lzma.compress(r_file("rda", "xdr"))}, own),
    }


def device_samples() -> dict[str, Sample]:
    dexcom = lines(
        "Index,Timestamp (YYYY-MM-DDThh:mm:ss),Event Type,Event Subtype,Patient Info,Glucose Value (mg/dL),"
        "Insulin Value (u),Carb Value (grams),Duration (hh:mm:ss),Transmitter ID\n0,,Alert,High,,200,,,",
        "{n},{t:%FT%T},EGV,,,{g},,,,8X",
        "13,2031-03-17T08:26:00,Insulin,Fast-Acting,,,3,,\n14,2031-03-17T09:00:00,Exercise,Light,,,,,00:30:00\n",
    )
    libre = lines(
        "Glucose Data,Generated on,03-18-2031 09:00 AM,Generated by,A B\n"
        "Device,Serial Number,Device Timestamp,"
        "Record Type,Historic Glucose mg/dL,Scan Glucose mg/dL,Rapid-Acting Insulin (units),"
        "Carbohydrates (grams),Long-Acting Insulin (units)",
        "Libre,X1,{t:%m-%d-%Y %I:%M %p},0,{g},,,,",
        "Libre,X1,03-17-2031 08:26 AM,4,,,3,,\n",
    )
    header = (
        "Index,Date,Time,BG Reading (mg/dL),Basal Rate (U/h),Temp Basal Amount,Temp Basal Type,"
        "Temp Basal Duration (h:mm:ss),Bolus Type,Bolus Volume Delivered (U),Bolus Duration (h:mm:ss),"
        "BWZ Carb Input (grams),Sensor Glucose (mg/dL),Bolus Source"
    )
    carelink = lines(
        f"Last Name,First Name\nB,A\n\n-------,780G,Pump,N1,-------\n{header}\n"
        "0,2031/03/17,08:26:00,,0.75,,,,Normal,3.5,0:30:00,40,,BOLUS_WIZARD\n\n"
        f"-------,780G,Sensor,N1,-------\n{header}",
        "{n},{t:%Y/%m/%d,%T},,,,,,,,,,{g},",
    )
    tandem = lines(
        "Tandem Diabetes Care Inc.\nPatient Name, A B\n\n"
        "DeviceType,SerialNumber,Description,EventDateTime,Readings (CGM / BGM)",
        '"pump","1","EGV","{t:%FT%T}","{g}",',
        "\nType,Description,CompletionDateTime,InsulinDelivered,EventDateTime,CarbSize\n"
        "Bolus,Standard,2031-03-17T08:27:00,3.00,2031-03-17T08:26:00,40\n",
    )
    title = "Name:A B,Date Range:2031-03-17 - 2031-03-17\nTimestamp,"
    glooko = {
        "cgm_data_1.csv": lines(title + "CGM Glucose Value (mg/dl),Serial Number", "{t:%F %R},{g},3"),
        "Insulin data/bolus_data_1.csv": lines(
            title + "Insulin Type,Carbs Input (g),Insulin Delivered (U)", "{t:%F %R},Normal,{g},{n}"
        ),
        "Insulin data/basal_data_1.csv": lines(
            title + "Insulin Type,Duration (minutes),Percentage (%),Rate,Insulin Delivered (U)",
            "{t:%F %R},Scheduled,20,,0.{n},",
        ),
    }
    epoch, unit = datetime(1970, 1, 1), timedelta(milliseconds=1)
    entries = [{"type": "sgv", "sgv": 100 + n, "date": (t - epoch) // unit} for n, t in enumerate(TIMES)]
    treatments = [
        {"eventType": "Meal Bolus", "created_at": "2031-03-17T08:26:00Z", "insulin": 3, "carbs": 40},
        {"eventType": "Temp Basal", "created_at": "2031-03-17T09:00:00Z", "absolute": 1, "duration": 30},
    ]
    stamps = pl.DataFrame({"Zulu Time": TIMES, "Local Time": TIMES, "Device Time": TIMES, "Id": range(12)})
    tidepool = workbook(
        CGM=stamps.with_columns(Value=pl.col("Id") + 100, Units=pl.lit("mg/dL")),
        Bolus=stamps.with_columns(Normal=pl.col("Id") % 3),
    )
    kinds: list[dict[str, object]] = [
        {"type": "cbg", "value": 6.5, "units": "mmol/L"},
        {"type": "bolus", "normal": 2, "extended": 1, "duration": 30},
        {"type": "basal", "deliveryType": "suspend", "duration": 1_800_000},
        {"type": "food", "nutrition": '{"carbohydrate":{"net":20}}'},
    ]
    records = [{"time": f"{t:%FT%T}Z", "uploadId": "u"} | kinds[n % 4] for n, t in enumerate(TIMES)]
    health = lines(
        "<!DOCTYPE HealthData [\n<!ELEMENT Me EMPTY>\n]>\n<HealthData>",
        '<Record type="HKQuantityTypeIdentifierBloodGlucose" unit="mg/dL" value="{g}" '
        'startDate="{t} +0100"/>\n<Record type="HKQuantityTypeIdentifierInsulinDelivery" sourceName="{n}" '
        'value="0.{n}" startDate="{t} +0100" endDate="{t:%F %H}:59:00 +0100">'
        '<MetadataEntry key="HKInsulinDeliveryReason" value="1"/></Record>',
        "<Correlation><Record/></Correlation></HealthData>",
    )
    nightscout = {"pa/entries.json": entries, "pa/treatments.json": treatments}
    return {
        "dexcom": Sample({"pa.csv": dexcom}),
        "libreview": Sample({"pa.csv": libre}),
        "carelink": Sample({"pa.csv": carelink}),
        "tandem": Sample({"pa.csv": tandem}),
        "glooko": Sample({"pa.zip": zipped(glooko)}),
        "nightscout": Sample({name: json.dumps(records).encode() for name, records in nightscout.items()}),
        "tidepool": Sample({"pa.xlsx": tidepool}),
        "tidepool.json": Sample({"pa.json": json.dumps(records, indent=0).encode()}),
        "apple": Sample({"pa/export.xml": health}),
    }


def mutate(data: bytes, random: Random) -> bytes:
    """One change: to a word, a line or some bytes, and in an archive mostly to one of its members."""
    if zipfile.is_zipfile(io.BytesIO(data)) and random.random() < 0.85:
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                members = {name: archive.read(name) for name in archive.namelist()}
            name = random.choice([name for name in members if "sheet" in name] * 4 + list(members))
        except Exception:  # An earlier change has broken it.
            return data
        return zipped(members | {name: mutate(members[name], random)})
    at = random.randint(0, len(data))
    rows, words = data.split(b"\n"), list(_WORD.finditer(data))
    row = random.randrange(len(rows))
    match random.choice(
        ["byte"] * 12 * (b"\0" in data) + ["word"] * 6 + ["byte", "cut", "add", "drop", "copy"]
    ):
        case "word" if words:
            word = random.choice(words)
            new = random.choice(TOKENS) if random.random() < 0.7 else random.choice(words)[0]
            return data[: word.start()] + new + data[word.end() :]
        case "byte":
            return data[:at] + bytes([random.choice([0, 127, 255, random.randrange(256)])]) + data[at + 1 :]
        case "cut":
            return data[:at]
        case "drop":
            return b"\n".join(rows[:row] + rows[row + random.choice([1, 1, 12]) :])
        case "copy":
            return b"\n".join([*rows[:row], random.choice(rows), *rows[row:]])
    return data[:at] + random.choice(TOKENS) + data[at:]


@dataclass
class Trials:
    """Reads inputs, and keeps the tally of how they ended."""

    out: Path
    endings: Counter[str] = field(default_factory=Counter)
    #: For each place at which reading failed, its number and the size of its smallest input.
    faults: dict[str, tuple[int, int]] = field(default_factory=dict)

    def read(self, kind: str, sample: Sample) -> str:
        folder = self.out / "current"
        shutil.rmtree(folder, ignore_errors=True)
        for name, content in sample.files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
        try:
            load_cohort(folder, Settings(**sample.settings))
        except InputError:
            return "InputError"
        except (Exception, pl.exceptions.PanicException) as error:
            self._keep(kind, error, folder, sum(map(len, sample.files.values())))
            return "fault"
        finally:
            faulthandler.cancel_dump_traceback_later()
        return "table"

    def _keep(self, kind: str, error: BaseException, folder: Path, size: int) -> None:
        frame = [each for each in traceback.extract_tb(error.__traceback__) if "orderlib" in each.filename][
            -1
        ]
        place = f"{type(error).__name__} at {Path(frame.filename).name}:{frame.lineno}"
        number, smallest = self.faults.get(place, (len(self.faults) + 1, sys.maxsize))
        kept = self.out / f"fault-{number}"
        if place not in self.faults:
            print(f"{kept}: {kind}: {place}: {str(error)[:200]!r}", flush=True)
        if size < smallest:
            self.faults[place] = number, size
            shutil.rmtree(kept, ignore_errors=True)
            shutil.copytree(folder, kept)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--minutes", type=float, default=10, help="how long to run")
    parser.add_argument("--seed", type=int, default=0, help="the same seed makes the same changes")
    parser.add_argument("--only", nargs="+", metavar="KIND", help="such as dexcom wide.sav")
    parser.add_argument("--out", type=Path, help="where failing inputs are kept (default: a new folder)")
    args = parser.parse_args()
    faulthandler.enable()
    samples = table_samples() | typed_samples() | device_samples()
    if unknown := set(args.only or ()) - set(samples):
        parser.error(f"there is no kind {', '.join(unknown)}; choose from {', '.join(samples)}")
    kinds = args.only or list(samples)
    trials = Trials(args.out or Path(tempfile.mkdtemp(prefix="fuzz-")))
    refused = [kind for kind in kinds if trials.read(kind, samples[kind]) != "table"]
    print(
        f"{len(kinds)} kinds, in {trials.out}. Refused even undamaged: {', '.join(refused) or 'none'}",
        flush=True,
    )
    deadline = time.monotonic() + 60 * args.minutes

    @hypothesis.settings(
        max_examples=BATCH, database=None, deadline=None, suppress_health_check=list(hypothesis.HealthCheck)
    )
    @hypothesis.given(st.sampled_from(kinds), st.integers(1, 4), st.randoms(use_true_random=True))
    def batch(kind: str, changes: int, random: Random) -> None:
        if time.monotonic() < deadline:
            files = dict(samples[kind].files)
            for name in random.choices(list(files), k=changes):
                files[name] = mutate(files[name], random)
            trials.endings[trials.read(kind, Sample(files, samples[kind].settings))] += 1

    seeds = Random(args.seed)
    while time.monotonic() < deadline:
        hypothesis.seed(seeds.getrandbits(64))(batch)()
    print(
        f"{trials.endings.total():,} inputs: {dict(trials.endings)}; {len(trials.faults)} places of failure"
    )
    return 1 if trials.faults or refused else 0


if __name__ == "__main__":
    sys.exit(main())
