"""Invented cohorts, and writers for each layout that the readers take."""

import random
from dataclasses import dataclass
from datetime import datetime, timedelta

import polars as pl

from orderlib.cohort.pipeline import load_cohort
from orderlib.settings import Settings

HEADER = "patient,time,variable,value\n"
START = datetime(2031, 3, 12, 22)
VARIABLES = ["glucose", "carbs", "exercise", "bolus", "basal"]


def load(path, **settings):
    return load_cohort(path, Settings(**settings))


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def xml(body, patient="901"):
    return f'<patient id="{patient}" weight="99" insulin_type="Humalog">\n{body}\n</patient>\n'


def counts(cohort, outcome, words):
    """How many values were dropped or repaired for a cause that holds `words`."""
    changes = cohort.summary.changes()
    return sum(each.values for each in changes if each.fate == outcome and words in each.cause)


def warned(cohort, *words):
    return any(all(word in warning for word in words) for warning in cohort.summary.warnings)


@dataclass
class Folder:
    """A scratch folder that loads what is written to it."""

    path: object
    settings = Settings()

    def csv(self, text, name="cohort.csv", **settings):
        return load(write(self.path / name, text), **settings)

    def long(self, rows, **settings):
        return self.csv(HEADER + rows, **settings)

    def ohio(self, body, **settings):
        return self.csv(xml(body), "901-ws-training.xml", **settings)


def invent(seed=0, patients=2, hours=30):
    """A long table of events with readings every 20 minutes and a gap of three hours."""
    rng = random.Random(seed)
    rows = []
    for patient in range(901, 901 + patients):
        for hour in range(hours):
            top = START + timedelta(hours=hour)
            events = (
                []
                if hour in (7, 8, 9)
                else [(m, "glucose", rng.randint(700, 2500) / 10) for m in (0, 20, 40)]
            )
            if hour % 5 == 1:
                events.append((rng.choice([0, 20]), "carbs", rng.randint(20, 180) / 2))
            if hour % 3 == 2:
                events.append((rng.choice([20, 40]), "bolus", rng.randint(1, 280) / 20))
            if hour % 8 == 3:
                events.append((0, "exercise", float(rng.randint(1, 9))))
            if hour % 6 == 0:
                events.append((20 * (hour > 0), "basal", rng.randint(0, 40) / 20))
            rows += [(str(patient), top + timedelta(minutes=m), name, value) for m, name, value in events]
    return pl.DataFrame(rows, schema=["patient", "time", "variable", "value"], orient="row")


def widen(events):
    return events.pivot("variable", index=["patient", "time"], values="value").sort("patient", "time")


def as_text(frame, time="%Y-%m-%dT%H:%M:%S", **options):
    return frame.write_csv(datetime_format=time, **options)


def write_ohio(events, folder, suffix="training"):
    """Exercise rows stand for the whole hour that they open."""
    templates = {
        "glucose": ("glucose_level", 'ts="{0}" value="{1}"'),
        "basal": ("basal", 'ts="{0}" value="{1}"'),
        "bolus": ("bolus", 'ts_begin="{0}" ts_end="{0}" type="normal" dose="{1}"'),
        "carbs": ("meal", 'ts="{0}" carbs="{1}"'),
        "exercise": ("exercise", 'ts="{0}" intensity="{1}" duration="60"'),
    }
    for (patient,), rows in events.partition_by("patient", as_dict=True).items():
        sections = []
        for name, (section, template) in templates.items():
            picked = rows.filter(variable=name).select(
                pl.col("time").dt.to_string("%d-%m-%Y %H:%M:%S"), "value"
            )
            lines = "".join(f"<event {template.format(*row)}/>\n" for row in picked.iter_rows())
            sections.append(f"<{section}>\n{lines}</{section}>")
        write(folder / f"{patient}-ws-{suffix}.xml", xml("\n".join(sections), patient))
    return folder


MEDS_VARIABLES = {name: f"EVENT//{name.upper()}//*" for name in VARIABLES}


def write_meds(events, folder):
    """A MEDS data set with two shards, static rows and its metadata."""
    table = events.select(
        subject_id=pl.col("patient").cast(pl.Int64),
        time="time",
        code="EVENT//" + pl.col("variable").str.to_uppercase() + "//1",
        numeric_value=pl.col("value").cast(pl.Float32),
    )
    static = table.unique("subject_id").select("subject_id", code=pl.lit("SEX//F"))
    born = static.with_columns(code=pl.lit("MEDS_BIRTH"), time=datetime(1970, 5, 1))
    table = pl.concat([table, static, born], how="diagonal").sort("subject_id", "time")
    for shard, name in enumerate(("train", "held_out")):
        (folder / "data" / name).mkdir(parents=True)
        table.filter(pl.col("subject_id") % 2 == shard).write_parquet(folder / "data" / name / "0.parquet")
    write(folder / "metadata" / "dataset.json", "{}")
    table.select("code").unique().write_parquet(folder / "metadata" / "codes.parquet")
    return folder
