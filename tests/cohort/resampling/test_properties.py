"""Seeded properties of reading and resampling, and a plain twin of the resampler."""

import random
import zipfile
from datetime import timedelta

import polars as pl
import pytest
from cohort_files import START, as_text, invent, load, widen, write, write_ohio
from polars.testing import assert_frame_equal

from orderlib import InputError

MINUTES = 36 * 60
VARIABLES = {
    "level": {"aggregation": "mean"},
    "latest": {"aggregation": "last"},
    "dose": {"aggregation": "sum", "role": "action"},
    "calls": {"aggregation": "count"},
    "drip": {"aggregation": "rate", "overlap": "replace"},
}


def random_events(seed):
    """Rows of patient, minute, variable, value and the minute at which the event ends."""
    rng = random.Random(seed)
    rows = []
    for patient in "ab":
        rows += [(patient, minute, "level", 1.0, None) for minute in (0, MINUTES - 1)]
        for name in VARIABLES:
            for minute in rng.sample(range(1, MINUTES - 300), 25):
                lasts = name in ("dose", "drip") and rng.random() < 0.4
                end = minute + rng.randint(1, 290) if lasts else None
                rows.append((patient, minute, name, rng.randint(0, 400) / 8, end))
    return rows


def as_csv(rows):
    def stamp(minute):
        return "" if minute is None else (START + timedelta(hours=2, minutes=minute)).isoformat()

    lines = (f"{who},{stamp(at)},{name},{value},{stamp(end)}\n" for who, at, name, value, end in rows)
    return "patient,time,variable,value,end\n" + "".join(lines)


def plain_step(rows, name, start, stop):
    """One step's value, minute by minute."""
    events = sorted((at, value, end) for _, at, variable, value, end in rows if variable == name)
    inside = [value for at, value, _ in events if start <= at < stop]
    if name in ("level", "latest"):
        return None if not inside else sum(inside) / len(inside) if name == "level" else inside[-1]
    if name == "calls":
        return len(inside)
    total = 0
    for minute in range(start, stop):
        if name == "dose":
            total += sum(
                v / ((end or at + 1) - at) for at, v, end in events if at <= minute < (end or at + 1)
            )
            continue
        scheduled = [value for at, value, end in events if at <= minute and end is None]
        temporary = [(value, end) for at, value, end in events if at <= minute and end]
        if temporary and minute < temporary[-1][1]:
            total += temporary[-1][0] / 60
        elif scheduled:
            total += scheduled[-1] / 60
        else:
            return None
    return total


@pytest.mark.parametrize(("seed", "step"), [(0, 15), (1, 60), (2, 60), (3, 240), (4, 720)])
def test_the_resampler_agrees_with_its_twin_and_conserves_totals(files, seed, step):
    rows = random_events(seed)
    cohort = files.csv(as_csv(rows), preset="none", variables=VARIABLES, step=f"{step}min")
    for patient in "ab":
        own, table = [row for row in rows if row[0] == patient], cohort.table.filter(patient=patient)
        for name in VARIABLES:
            expected = [plain_step(own, name, start, start + step) for start in range(0, MINUTES, step)]
            assert table[name].to_list() == pytest.approx(expected, abs=1e-7), name
        assert table["dose"].sum() == pytest.approx(sum(row[3] for row in own if row[2] == "dose"))


@pytest.mark.parametrize("seed", range(5))
def test_row_order_and_the_cut_into_files_change_nothing(tmp_path, seed):
    events = invent(seed, patients=3)
    repeats = events.sample(12, seed=seed)
    events = pl.concat([events, repeats, repeats.with_columns(pl.col("value") + 0.1)])
    whole = load(write(tmp_path / "whole.csv", as_text(events)))
    shuffled = events.sample(fraction=1, shuffle=True, seed=seed)
    for number, part in enumerate(shuffled.iter_slices(60 + 20 * seed)):
        write(tmp_path / "cut" / f"{number}.csv", as_text(part))
    cut = load(tmp_path / "cut")
    assert_frame_equal(cut.table, whole.table, check_exact=True)
    assert cut.summary == whole.summary
    for name in ("carbs", "bolus"):
        assert cut.table[name].sum() == pytest.approx(events.filter(variable=name)["value"].sum())


def sound_file(kind, folder):
    events = invent(patients=1, hours=6)
    path = folder / f"a.{kind}"
    if kind == "xml":
        return next(write_ohio(events, folder).iterdir())
    if kind == "xlsx":
        widen(events).write_excel(path)
    elif kind == "parquet":
        events.write_parquet(path)
    elif kind == "zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("a.csv", as_text(events))
    else:
        write(path, as_text(events) if kind == "csv" else as_text(widen(events), separator="\t"))
    return path


def damaged(data, rng):
    at = rng.randrange(len(data))
    junk = rng.choice([rng.randbytes(rng.randint(1, 6)), *(bytes([mark]) for mark in b'",\n\t9-<e ')])
    return rng.choice(
        [
            data[:at],
            data[:at] + junk + data[at:],
            data[:at] + junk + data[at + len(junk) :],
            data[:at] + data[at + 9 :],
        ]
    )


@pytest.mark.parametrize("rounds", [25, pytest.param(1000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", ["xml", "csv", "tsv", "xlsx", "parquet", "zip"])
def test_damage_ends_in_our_own_error(tmp_path, kind, rounds):
    path = sound_file(kind, tmp_path)
    data, rng, refused = path.read_bytes(), random.Random(kind), 0
    for _ in range(rounds):
        write(path, damaged(data, rng))
        try:
            load(path)
        except InputError:
            refused += 1
    assert refused > 0
